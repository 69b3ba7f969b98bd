"""Solving a chunk by FBP from a few views at a time, so that a scan of any size fits in memory."""

import time
from functools import partial

import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.geometry import Geometry
from ctcli.imaging.noise import ray_variance
from ctcli.measured import plane
from ctcli.measured.verdict.misfit import Misfit, overshoot
from ctcli.models.classical.fbp import without_aliasing
from ctcli.models.problem import Hints
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.projector.routes import VolumeFbp
from ctcli.projector.selection import choose
from ctcli.reconstruction.chunks import Chunk, Solution
from ctcli.reconstruction.solving import ChunkSolver

_CHECKED_VIEWS = 3  # a wild voxel shows in any view

System = tuple[Projector, Tensor, Tensor, Tensor]  # with its images, data and variances


class StreamedFbp:
    """A solution's data are those of the orbit's plane, where FDK is exact, or else a few views'.

    The slices themselves are checked against a few views.
    """

    def __init__(self, solver: ChunkSolver) -> None:
        self.solver, self.scan = solver, solver.prepared.scan
        self.fan = solver.operator(solver.prepared.solver_geometry().as_fan())
        self.plane = self._plane() if plane.has_plane(self.scan.geometry) else None

    def _plane(self) -> System:
        solver, geometry = self.solver, self.scan.geometry
        data = torch.from_numpy(plane.level_row(self.scan, geometry, geometry.row_center))
        data = data[None].to(solver.device)
        variance = ray_variance(data, self.scan.noise)
        image = solver.images(solver.prepared.as_fan(), self.fan, data, variance, Hints())
        return self.fan, image, data, variance

    def __call__(self, chunk: Chunk) -> Solution:
        solver, geometry = self.solver, chunk.slab.geometry
        device, extension = solver.device, solver.prepared.extension(geometry)
        solver.blocks.expect(chunk.slab.views or range(0))
        self._views(chunk, slice(0, 1))  # reading the rows is not the method's time
        began, done = time.perf_counter(), 0

        def read(views: slice) -> Tensor:
            nonlocal done
            progress.report(min(done / geometry.views, 1))
            block, done = self._views(chunk, views)[None], done + views.stop - views.start
            block = extension.of_tensor(block) if extension else block
            return without_aliasing(block, self.fan.sampling).to(device)

        volume = VolumeFbp(
            extension.lengthened(geometry) if extension else geometry,
            solver.method.options.get("filter", "ramp"),
            partial(choose, self.fan.backend, device),
            device,
        ).streamed(read)[0]
        seconds = time.perf_counter() - began
        system, misfit = self._checked(chunk, geometry, volume)
        kept = volume[chunk.kept.within(chunk.solved).cut].cpu()
        return Solution(chunk, kept, seconds, *system, misfit)

    def _views(self, chunk: Chunk, views: slice) -> Tensor:
        wanted = (chunk.slab.views or range(self.scan.geometry.views))[views]
        return torch.from_numpy(self.solver.blocks.read(chunk.slab.rows, wanted)[0])

    def _checked(self, chunk: Chunk, geometry: Geometry, volume: Tensor) -> tuple[System, Misfit]:
        step = -(-geometry.views // _CHECKED_VIEWS)
        views = list(range(step // 2 if geometry.is_helix else 0, geometry.views, step))
        data = torch.cat([self._views(chunk, slice(view, view + 1)) for view in views], dim=1)
        data, few = data.to(volume.device), self.solver.operator(geometry.with_views(views))
        if self.plane:
            return self.plane, overshoot(few, volume, data, self.plane[3][:, views])
        variance = ray_variance(data, self.scan.noise)
        misfit = overshoot(few, volume, data, variance)
        # Only rays that stay within the slices can be explained by them.
        low, high = slabs.slices_met(few.geometry, geometry.field_width / 2)
        few = few.with_rays((low >= 0) & (high <= len(volume) - 1))
        return (few, volume[None], few.masked(data[None]), variance[None]), misfit
