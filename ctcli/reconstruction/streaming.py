"""Solving a chunk by FDK from a few views at a time, so that a scan of any size fits in memory."""

import time

import numpy as np
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.imaging.noise import ray_variance
from ctcli.io.spool import Spool
from ctcli.measured.calibration.alignment import level_row
from ctcli.measured.verdict.misfit import Misfit, overshoot
from ctcli.models.classical.fbp import without_aliasing
from ctcli.projector.cone.fdk import Fdk
from ctcli.projector.selection import choose
from ctcli.reconstruction.chunks import Chunk, Solution
from ctcli.reconstruction.solving import ChunkSolver

_CHECKED_VIEWS = 3  # a wild voxel shows in any view


class StreamedFdk:
    """A solution's data are those of the orbit's plane, where FDK is FBP.

    The slices themselves are checked against a few views.
    """

    def __init__(self, solver: ChunkSolver) -> None:
        self.solver, self.scan = solver, solver.prepared.scan
        prepared, geometry = solver.prepared, self.scan.geometry
        plane = level_row(self.scan, geometry, geometry.row_center)
        self.data = torch.from_numpy(plane)[None].to(solver.device)
        self.variance = ray_variance(self.data, self.scan.noise)
        self.fan = solver.operator(prepared.solver_geometry().as_fan())
        self.image = solver.images(prepared.as_fan(), self.fan, self.data, self.variance)
        self.spool, self.spooled = Spool(geometry.data_shape), set[int]()

    def __call__(self, chunk: Chunk) -> Solution:
        for row in sorted(set(chunk.rows) - self.spooled):
            self.spool.write(self.scan.read(row)[None], row)
            self.spooled.add(row)
        began, device, extension = (
            time.perf_counter(),
            self.solver.device,
            self.solver.prepared.extension(),
        )
        geometry = self.scan.geometry.cropped(chunk.rows, chunk.kept)

        def read(views: slice) -> Tensor:
            progress.report(views.start / geometry.views)
            block = self._views(chunk, views)[None]
            block = extension.of_tensor(block) if extension else block
            return without_aliasing(block, self.fan.sampling).to(device)

        volume = Fdk(
            extension.lengthened(geometry) if extension else geometry,
            self.solver.method.options.get("filter", "ramp"),
            device,
            choose(self.fan.backend, device, "circle"),
        ).streamed(read)[0]
        seconds, plane = time.perf_counter() - began, (self.image, self.data, self.variance)
        return Solution(chunk, volume.cpu(), seconds, self.fan, *plane, self._misfit(chunk, volume))

    def _views(self, chunk: Chunk, views: slice) -> Tensor:
        return torch.from_numpy(self.spool.read(slice(chunk.rows.start, chunk.rows.stop), views))

    def _misfit(self, chunk: Chunk, volume: Tensor) -> Misfit:
        count = self.scan.geometry.views
        views = np.arange(0, count, -(-count // _CHECKED_VIEWS)).tolist()
        measured = torch.cat([self._views(chunk, slice(view, view + 1)) for view in views], dim=1)
        few = self.solver.operator(self.scan.geometry.cropped(chunk.rows, chunk.kept)).subset(views)
        return overshoot(few, volume, measured.to(volume.device), self.variance[:, views])
