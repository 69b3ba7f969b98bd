"""Solving a chunk that is held in memory."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import progress
from ctcli.geometry import Geometry
from ctcli.geometry.boxes import Window, boxed
from ctcli.imaging.volume import Array
from ctcli.measured.preparation import Prepared
from ctcli.measured.repairs.metal_trace import Trace
from ctcli.measured.sampling import bin_columns
from ctcli.models.methods import Method
from ctcli.models.problem import Hints
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.reconstruction.blocks import Blocks
from ctcli.reconstruction.chunks import Chunk, Slab, Solution
from ctcli.reconstruction.surroundings import project_surroundings, subtract_surroundings
from ctcli.reconstruction.uncertainty import Bootstrap

_GUESS = 0.02  # how far off a made-up ray is taken to be, as a share of its value
_RAYS_AT_ONCE = 2**22
_METAL_ERROR = 0.25  # a share of its value, which a hardened beam lowers
_SEED = 2**20  # which keeps the seed of a row before the first from being negative


@dataclass(frozen=True)
class ChunkSolver:
    """Reads a chunk's rays and runs a method on them.

    `operator` gives a geometry's projector, and `coarse` some slices of a chunk's surroundings.
    """

    prepared: Prepared
    method: Method
    device: torch.device
    operator: Callable[[Geometry], Projector]
    blocks: Blocks
    coarse: Callable[[Chunk, range], Array]

    def __call__(self, chunk: Chunk) -> Solution:
        slab, window, level = chunk.slab, chunk.window(), None
        prepared, geometry = self.prepared.where_cut(slab.is_cut), slab.geometry
        data, variance = (torch.from_numpy(v).to(self.device) for v in self._read(slab, window))
        hints, trust = replace(prepared.hints(), scale=slab.scale), variance
        stripes = hints.stripe_variance / (slab.bins[0] * slab.bins[1])
        if chunk.surroundings:
            geometry = boxed(window.onto(geometry), chunk.solved.within(slab.voxels))
            with progress.phase("projecting the surroundings"):
                around = chunk, window, self.coarse, self.operator, self.device
                total, outside = project_surroundings(*around)
                trust, level = subtract_surroundings(data, variance, total, outside, geometry)
                del total, outside
            prepared = prepared.where_cut(
                False
            )  # whatever the detector misses lies outside the box
            if not window.is_steady:  # an element's stripe then moves from column to column
                trust, stripes = trust.add_(stripes), 0.0
        projector = self.operator(geometry).with_rays(_used_rays(slab, window))
        data, variance, trust = (
            v.view(-1, *projector.range_shape) for v in (data, variance, trust)
        )
        data, hints = projector.masked(data), replace(hints, stripe_variance=stripes)
        if projector.sampling.is_volume and prepared.unseen_noise > 1:
            trust = trust + (prepared.unseen_noise - 1) * variance
        return replace(
            self._solution(chunk, prepared, projector, (data, variance, trust), hints), level=level
        )

    def _solution(
        self,
        chunk: Chunk,
        prepared: Prepared,
        projector: Projector,
        rays: tuple[Tensor, Tensor, Tensor],
        hints: Hints,
    ) -> Solution:
        """Solve the systems. `rays` are their data, their noise, and the variance to solve with."""
        began, (data, variance, trust), trace = time.perf_counter(), rays, None
        # Surroundings keep their metal, whose rays then fit badly and are distrusted in the box.
        if (metal := prepared.survey.metal_repair) and chunk.slab.factor == 1:
            with progress.phase("outlining the metal"):
                guessed = self._with_first_guess(prepared, projector, data, hints)
                trace = Trace.of(projector, data, trust, guessed, metal.body)
            hints = replace(hints, scale=hints.scale and min(hints.scale, metal.body))
        if trace:
            data, trust = trace.data, trace.variance
            hints = replace(hints, noisiest=trace.noisiest)
        solve = partial(self.images, prepared, hints=hints)
        images, deviations = solve(projector, data, trust), None
        if self.method.with_uncertainty:
            seeds = range(first := chunk.slab.rows.start + _SEED, first + len(data))
            bootstrap = Bootstrap(solve, projector, data, variance, trust, seeds)
            with progress.phase("estimating the uncertainty"), progress.watched(lambda share: None):
                kinds = not prepared.scan.simulated, self.method.traits.is_direct
                deviations = bootstrap.deviations(images, *kinds)
        if trace:
            body, images = images, trace.put_back(images)
            data, variance = data + projector(images - body), trust
            deviations = None if deviations is None else deviations + _METAL_ERROR * trace.metal

        def kept(values: Tensor) -> Tensor:
            return values.flatten(0, -3)[chunk.given.within(chunk.solved).cut].cpu()

        solution = Solution(
            chunk, kept(images), time.perf_counter() - began, projector, images, data, variance
        )
        solution = replace(solution, had_metal=trace is not None)
        return solution if deviations is None else replace(solution, deviations=kept(deviations))

    def _read(self, slab: Slab, window: Window) -> list[Array]:
        """The values in a window of a slab's detector, and their variances."""
        (height, width), (rows, columns), blocks = slab.bins, window.shape, self.blocks
        views = slab.views or range(slab.whole.views)
        stored = np.clip(slab.rows, 0, self.prepared.scan.slices - 1)
        out = [np.empty((rows, len(slab.picked), columns), np.float32) for _ in range(2)]
        # A block is some rows of all views, or all rows of some views, as the scan is stored.
        line = height * slab.whole.detector_count
        if blocks.is_by_view:
            runs = slabs.runs(views, _RAYS_AT_ONCE // (line * len(window.rows)))
            parts = [(window.rows, run) for run in runs]
        else:
            runs = slabs.runs(window.rows, _RAYS_AT_ONCE // (line * len(views)))
            parts = [(run, views) for run in runs]
        numbers = slab.picked + views.start
        for some, run in progress.tracked(parts, "reading rows", len(parts)):
            block = blocks.read(stored[some.start * height : some.stop * height].tolist(), run)
            if height * width > 1:
                block = block.reshape(2, len(some), height, *block.shape[2:]).mean(axis=2)
                block = bin_columns(block, width)
                block[1] /= height * width
            for place in np.flatnonzero((numbers >= run.start) & (numbers < run.stop)).tolist():
                (top, left), view = window.firsts[place].tolist(), numbers[place] - run.start
                first, stop = max(top, some.start), min(top + rows, some.stop)
                if first < stop:
                    part = block[:, first - some.start : stop - some.start, view]
                    for plane, values in zip(out, part[..., left : left + columns], strict=True):
                        plane[first - top : stop - top, place] = values
        return out

    def images(
        self, prepared: Prepared, projector: Projector, data: Tensor, variance: Tensor, hints: Hints
    ) -> Tensor:
        """The method's images of a batch of data, on the projector's grid.

        Where the detector cuts the object off, the views are continued past its ends. A method
        built on FBP takes those made-up rays as data. An iterative one only starts from them.
        """
        extension = prepared.extension(projector.geometry)
        if extension and self.method.traits.takes_first_guess:
            hints = self._with_first_guess(prepared, projector, data, hints)
        elif extension:
            longer = self.operator(extension.lengthened(projector.geometry))
            projector = longer.with_rays(projector.rays)
            made_up = functional.pad(variance * 0, extension.margins, value=1)
            data = extension.of_tensor(data)
            variance = functional.pad(variance, extension.margins) + made_up * (_GUESS * data) ** 2
            del made_up
        return self.method.with_variance(projector, data, variance, hints)

    @staticmethod
    def _with_first_guess(
        prepared: Prepared, projector: Projector, data: Tensor, hints: Hints
    ) -> Hints:
        extension = prepared.extension(projector.geometry)
        guess = extension.first_guess(data, projector.geometry) if extension else None
        return replace(hints, first_guess=guess)


def _used_rays(slab: Slab, window: Window) -> np.ndarray | None:
    """Which of a window's (rows, views) stay within the slab. A helix's window has every row."""
    if slab.rays is None:
        return None
    rows, height = window.shape[0], slab.bins[0]
    return np.asarray(slab.rays[: rows * height, slab.picked].reshape(rows, height, -1).all(axis=1))
