"""A binned copy of a volume's scan, which is quick to solve in any geometry that is tried on it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.geometry import Axis, Geometry, Grid
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.measured import plane, sampling
from ctcli.measured.repairs import truncation
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector
from ctcli.projector.cone import slabs

_VIEWS = 64  # from which the image is made
_ITERATIONS, _STRENGTH = 25, 8.0  # of `tv`, whose image is then too smooth to follow any one view
FINEST, _COARSEST = 160, 28  # the most elements a side, and the fewest
_BLUR = 0.5  # binned elements, so that coarse voxels can hold what the data show
_AIR = 0.02  # the share of a view's rays that is surely air, if the object is narrower than it
_EMPTY = 0.02  # of the largest line integral: a row with less sees only air


@dataclass(frozen=True)
class Miniature:
    """The line integrals (rows, views, columns) of a scan that is binned by `factor`."""

    values: Array
    factor: int
    is_cut: bool  # the object is wider than the detector sees
    _scale: list[float] = field(default_factory=list)  # the typical attenuation, once it is known

    @classmethod
    def of(cls, scan: ScanData, factor: int) -> "Miniature":
        small = sampling.binned(scan, factor)
        rows = progress.tracked(small, f"binning {scan.name}", small.slices)
        values = sampling.without_wild_values(np.stack(list(rows)))
        values = values - _air(values, small.geometry)
        row = values[int(values.std(axis=(1, 2)).argmax())]
        return cls(values, factor, truncation.is_cut(row, small.geometry))

    def halved(self) -> "Miniature":
        """The copy binned by twice as much."""
        rows = sampling.bin_columns(self.values.T, min(2, len(self.values))).T
        return Miniature(sampling.bin_columns(rows, 2), 2 * self.factor, self.is_cut)

    @cached_property
    def data(self) -> Tensor:
        """The values as a batch of one, slightly blurred."""
        blurred = scipy.ndimage.gaussian_filter(self.values, (_BLUR, 0, _BLUR), mode="nearest")
        return torch.from_numpy(np.ascontiguousarray(blurred, np.float32))[None]

    def geometry(self, whole: Geometry) -> Geometry:
        """The scan's geometry for this copy, with a grid that holds all that it sees."""
        small = whole.with_parts(whole.detector_array.binned(self.factor))
        radius = (truncation.WIDEST**0.5 if self.is_cut else 1) * small.field_width / 2
        radius = min(radius, 0.68 * small.source_distance * math.cos(math.radians(small.axis_tilt)))
        side = Axis(max(math.floor(2 * radius / small.ray_spacing), 2), small.ray_spacing)
        own, spacing = whole.grid.axes[0], small.row_pitch
        if plane.is_steep(whole):
            count = math.ceil(own.count * own.spacing / spacing)
            return small.with_parts(Grid(side, side, own.resampled(count)))
        small = small.with_parts(Grid(side, side, Axis(1, spacing)))
        peaks = self.values.max(axis=(1, 2))
        filled = np.flatnonzero(peaks >= _EMPTY * peaks.max()).tolist() or [0]
        seen = slabs.slices_seen(small, range(filled[0] - 1, filled[-1] + 2), radius)
        return small.cropped(slices=seen)

    def predicted(self, whole: Geometry) -> tuple[Tensor, Tensor]:
        """The data, and the projections of the smooth image that they give in a geometry."""
        A, data = Projector(self.geometry(whole)), self.data
        views: Any = slice(None)
        if whole.counted_views > _VIEWS:
            views = sampling.taken_views(whole, _VIEWS)
        y = data[:, :, views]
        hints = Hints(scale=self._scale[0] if self._scale else None)
        with torch.no_grad(), progress.watched(lambda fraction: None):
            problem = Problem.of(A.subset(views), y, torch.zeros_like(y), hints)
            self._scale[:] = [float(problem.scale)]
            image = problem.attenuation(tv(problem, _ITERATIONS, _STRENGTH))
            return data[0], A(image)[0]

    def misfit(self, whole: Geometry) -> float:
        """The share of the data that the smooth image leaves in a geometry."""
        data, predicted = self.predicted(whole)
        return float((data - predicted).norm() / data.norm().clamp(min=1e-30))


def copies(scan: ScanData, finest: int = FINEST) -> list[Miniature]:
    """Binned copies of a scan, from the coarsest to the finest."""
    side = (scan.geometry.detector_count * min(scan.slices, scan.geometry.detector_count)) ** 0.5
    found = [Miniature.of(scan, int(np.ceil(max(side, scan.geometry.detector_count / 3) / finest)))]
    while found[0].values.shape[2] >= 2 * _COARSEST:
        found.insert(0, found[0].halved())
    return found


def _air(values: Array, geometry: Geometry) -> Array:
    """Each view's level in the air, or zero if the detector's ends do not show the air."""
    level = np.quantile(values, 0.5 if geometry.detector_count < 8 else _AIR, axis=(0, 2))
    ends = np.median(values[..., [0, -1]], axis=0).min(axis=1)
    contrast = np.quantile(values, 0.999) - np.median(level)
    is_flat = np.median(ends - level) < 0.03 * contrast and np.median(ends) < 3 * contrast
    inner = np.median(values[..., [min(3, values.shape[2] - 1), -min(4, values.shape[2])]], axis=0)
    is_flat = is_flat and abs(np.median(inner.min(axis=1) - ends)) < 0.005 * contrast
    return (ends * is_flat)[:, None].astype(np.float32)
