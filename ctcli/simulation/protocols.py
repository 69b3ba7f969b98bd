"""The two maps from attenuation to line integrals: `ideal` and `realistic`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.simulation.grids import resize, resize_stack

_FINE_SLICES, _FINE_VIEWS = 32, 64  # at a time


class FineProjector:
    """A projector from a grid twice as fine, with several rays across each detector element.

    No reconstruction uses this model, so none is flattered by data that fits its own.
    """

    def __init__(self, geometry: Geometry, rays: int = 3, backend: str = "auto") -> None:
        self.rays = rays
        fine = geometry.refined(2).with_parts(geometry.detector_array.refined(rays))
        self.projector = Projector(fine, backend)

    def __call__(self, attenuation: Tensor) -> Tensor:
        """Project (slices, rows, columns), which may be on the usual grid or on the fine one."""
        fine = resize(attenuation, self.projector.geometry.image_size).clamp(min=0)
        return torch.mean(self.projector(fine).unflatten(-1, (-1, self.rays)), dim=-1)


def fine_cone(projector: Projector, volumes: Tensor) -> Tensor:
    """Project volumes from voxels half as large, with 3 × 2 rays across each detector element.

    It works in slabs, because the fine volume is eight times as large.
    """
    geometry = projector.geometry
    grid = geometry.grid.resampled(*(2 * n for n in (*geometry.image_size, geometry.slice_count)))
    fine = geometry.with_parts(grid, geometry.detector_array.refined(3, 2))
    met = slabs.slices_met(fine) if geometry.is_helix else None
    out = volumes.new_zeros(len(volumes), *geometry.data_shape)
    for volume, total in zip(volumes, out, strict=True):
        for first in range(0, len(volume), _FINE_SLICES):
            own = range(2 * first, min(2 * (first + _FINE_SLICES), fine.slice_count))
            below = min(first, 2)  # a cubic reads two slices beyond
            part = resize(volume[first - below : first + _FINE_SLICES + 2], fine.image_size)
            part = resize_stack(part, 2 * len(part))[2 * below :][: len(own)].clamp(min=0)
            seen = slabs.rows_seeing(fine, own)
            rows = range(seen.start // 2, -(-seen.stop // 2))
            slab = fine.cropped(range(2 * rows.start, 2 * rows.stop), own)
            views = slabs.seeing(met, own)[1] if met else range(geometry.views)
            for run in slabs.runs(views, _FINE_VIEWS):
                rays = Projector(slab.with_views(run), projector.backend)(part)
                means = rays.unflatten(2, (-1, 3)).unflatten(0, (-1, 2)).mean((1, 4))
                total[rows.start : rows.stop, run.start : run.stop] += means
    return out


def forward_model(projector: Projector, protocol: str) -> Callable[[Tensor], Tensor]:
    """The map from attenuation to line integrals under a protocol."""
    if protocol == "ideal":
        return projector
    if projector.sampling.is_volume:
        return partial(fine_cone, projector)
    return projector.cached(
        "fine", lambda: FineProjector(projector.geometry, backend=projector.backend)
    )
