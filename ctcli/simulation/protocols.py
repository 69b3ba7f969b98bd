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
    """Projects from a grid twice as fine, with several rays across each detector element.

    No reconstruction uses this model, so none is flattered by data that fits its own.
    """

    def __init__(self, geometry: Geometry, rays: int = 3, backend: str = "auto") -> None:
        self.rays = rays
        fine = {
            "detector_count": geometry.detector_count * rays,
            "detector_spacing": geometry.detector_spacing / rays,
            "detector_offset": geometry.detector_offset * rays,
        }
        self.projector = Projector(geometry.refined(2).model_copy(update=fine), backend)

    def __call__(self, attenuation: Tensor) -> Tensor:
        """(slices, rows, columns), on either grid."""
        fine = resize(attenuation, self.projector.geometry.image_size).clamp(min=0)
        return torch.mean(self.projector(fine).unflatten(-1, (-1, self.rays)), dim=-1)


def fine_cone(projector: Projector, volumes: Tensor) -> Tensor:
    """The same for a batch of volumes: voxels half as large, and 3 × 2 rays across each element.

    It works in slabs, because the fine volume is eight times as large.
    """
    geometry = projector.geometry
    fine = geometry.refined(2).model_copy(
        update={
            "detector_count": 3 * geometry.detector_count,
            "detector_spacing": geometry.detector_spacing / 3,
            "detector_offset": 3 * geometry.detector_offset,
            "detector_rows": 2 * geometry.detector_rows,
            "row_spacing": geometry.row_spacing / 2,
            "row_offset": 2 * geometry.row_offset,
            "slice_count": 2 * geometry.slice_count,
            "slice_spacing": geometry.slice_spacing / 2,
            "slice_offset": 2 * geometry.slice_offset,
        }
    )
    out = volumes.new_zeros(len(volumes), *geometry.data_shape)
    for volume, total in zip(volumes, out, strict=True):
        for first in range(0, len(volume), _FINE_SLICES):
            own = range(2 * first, min(2 * (first + _FINE_SLICES), fine.slice_count))
            below = min(first, 2)  # a cubic reads two slices beyond
            part = resize(volume[first - below : first + _FINE_SLICES + 2], fine.image_size)
            part = resize_stack(part, 2 * len(part))[2 * below :][: len(own)].clamp(min=0)
            seen = slabs.rows_seeing(fine, own)
            rows = range(seen.start // 2, -(-seen.stop // 2))
            slab = slabs.slab(fine, range(2 * rows.start, 2 * rows.stop), own)
            for run in slabs.runs(range(geometry.views), _FINE_VIEWS):
                rays = Projector(slab.with_views(run), projector.backend)(part)
                means = rays.unflatten(2, (-1, 3)).unflatten(0, (-1, 2)).mean((1, 4))
                total[rows.start : rows.stop, run.start : run.stop] += means
    return out


def forward_model(projector: Projector, protocol: str) -> Callable[[Tensor], Tensor]:
    """The map from attenuation to line integrals under a protocol."""
    if protocol == "ideal":
        return projector
    if projector.geometry.is_cone:
        return partial(fine_cone, projector)
    return projector.cached(
        "fine", lambda: FineProjector(projector.geometry, backend=projector.backend)
    )
