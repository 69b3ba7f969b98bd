"""The same scan on voxels twice as large, with its detector binned to suit them."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Axis
from ctcli.projector.operator import Projector

_FEWEST_CELLS = 4  # that a binned axis keeps
_THICK = 1.45  # pixels: slices that are further apart are not binned


@dataclass(frozen=True)
class Coarsening:
    """A volume's coarse operator, and how many detector rows and columns make each of its own."""

    projector: Projector
    bins: tuple[int, int]

    @classmethod
    def of(cls, fine: Projector) -> "Coarsening":
        return fine.cached("coarsening", lambda: cls._make(fine))

    @classmethod
    def _make(cls, fine: Projector) -> "Coarsening":
        geometry = fine.geometry
        slices, rows, columns = (
            -(-count // 2) if count >= 2 * _FEWEST_CELLS else count
            for count in geometry.image_shape
        )
        if geometry.slice_spacing > _THICK * geometry.pixel:
            slices = geometry.slice_count
        grid, detector = geometry.grid.resampled(rows, columns, slices), geometry.detector_array
        assert grid.slices is not None
        assert detector.rows is not None
        height = _factor(detector.rows, grid.slices.spacing / geometry.row_pitch)
        width = _factor(detector.columns, grid.columns.spacing / geometry.ray_spacing)
        detector = replace(
            detector, rows=detector.rows.binned(height), columns=detector.columns.binned(width)
        )
        coarse = Projector(geometry.with_parts(grid, detector), fine.backend)
        if fine.rays is not None:
            count = coarse.range_shape[0]
            used = fine.rays[: count * height].reshape(count, height, -1).all(axis=1)
            coarse = coarse.with_rays(np.asarray(used))
        return cls(coarse, (height, width))

    @property
    def elements(self) -> int:
        """The number of the detector's elements in each bin."""
        return self.bins[0] * self.bins[1]

    def rays(self, values: Tensor) -> Tensor:
        """The mean in each bin, of (batch, 1, detector rows, views, columns)."""
        return functional.avg_pool3d(values, (self.bins[0], 1, self.bins[1]))


def _factor(axis: Axis, elements_a_voxel: float) -> int:
    return max(1, min(int(elements_a_voxel + 0.4), axis.count // _FEWEST_CELLS))
