"""Solving a chunk that is held in memory."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.imaging.noise import ray_variance
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.reconstruction.blocks import Blocks
from ctcli.reconstruction.chunks import Chunk, Solution

_GUESS = 0.02  # how far off a made-up ray is taken to be, as a share of its value


@dataclass(frozen=True)
class ChunkSolver:
    """Reads a chunk's rows and runs a method on them. `operator` gives a geometry's projector."""

    prepared: Prepared
    method: Method
    device: torch.device
    operator: Callable[[Geometry], Projector]

    def __call__(self, chunk: Chunk) -> Solution:
        prepared = self.prepared.where_cut(chunk.is_cut)
        projector = self.operator(chunk.geometry(prepared.solver_geometry())).with_rays(chunk.rays)
        read = (
            self._read(chunk.rows) if chunk.views is None else self._block(chunk.rows, chunk.views)
        )
        data, variance = (v.view(-1, *projector.range_shape).to(self.device) for v in read)
        began = time.perf_counter()
        images = self.images(prepared, projector, data, variance, chunk.scale)
        kept = images.flatten(0, -3)[chunk.kept.start - chunk.solved.start :][: len(chunk.kept)]
        rows, columns = prepared.scan.geometry.image_size
        top, left = (kept.shape[1] - rows) // 2, (kept.shape[2] - columns) // 2
        kept = kept[:, top : top + rows, left : left + columns].cpu()
        seconds = time.perf_counter() - began
        return Solution(chunk, kept, seconds, projector, images, projector.masked(data), variance)

    @cached_property
    def values(self) -> Blocks:
        """The scan's line integrals, for reading a few views at a time."""
        return Blocks(self.prepared.scan)

    @cached_property
    def _variances(self) -> Blocks:
        return Blocks(self.prepared.scan, variances=True)

    def _block(self, rows: range, views: range) -> tuple[Tensor, Tensor]:
        """Some views of some sinograms, and each ray's variance."""
        scan, where = self.prepared.scan, (rows, slice(views.start, views.stop))
        values = torch.from_numpy(self.values.read(*where))
        if scan.variance:
            return values, torch.from_numpy(self._variances.read(*where))
        return values, torch.cat([ray_variance(row, scan.noise) for row in values.split(1)])

    def _read(self, rows: range) -> tuple[Tensor, Tensor]:
        """Some of the scan's sinograms, and each ray's variance."""
        scan = self.prepared.scan
        values = torch.empty(len(rows), *scan.geometry.sinogram_shape)
        variance = torch.empty_like(values)
        for place, row in enumerate(np.clip(rows, 0, scan.slices - 1).tolist()):
            values[place] = torch.from_numpy(scan.read(row))
            if scan.variance:
                variance[place] = torch.from_numpy(scan.variance(row))
            else:
                variance[place] = ray_variance(values[place, None], scan.noise)[0]
        return values, variance

    def images(
        self,
        prepared: Prepared,
        projector: Projector,
        data: Tensor,
        variance: Tensor,
        scale: float | None = None,
    ) -> Tensor:
        """The method's images of a batch of data, on the projector's grid.

        Where the detector cuts the object off, the views are continued past its ends. A method
        built on FBP takes those made-up rays as data. An iterative one only starts from them.
        """
        hints, extension = replace(prepared.hints(), scale=scale), prepared.extension()
        if extension and self.method.traits.takes_first_guess:
            hints = replace(hints, first_guess=extension.first_guess(data, projector.geometry))
        elif extension:
            longer = self.operator(extension.lengthened(projector.geometry))
            projector = longer.with_rays(projector.rays)
            made_up = functional.pad(variance * 0, extension.margins, value=1)
            data = extension.of_tensor(data)
            variance = functional.pad(variance, extension.margins) + made_up * (_GUESS * data) ** 2
        return self.method.with_variance(projector, projector.masked(data), variance, hints)
