"""Which detector rows and which views see which slices."""

import math
from functools import lru_cache

import numpy as np

from ctcli.geometry import Floats, Geometry

_SPARE = 2  # rows, which a cubic reads beyond its point
_FAR = 1e6  # slices


def _magnifications(geometry: Geometry, radius: float | None) -> np.ndarray:
    reach = min(geometry.image_radius if radius is None else radius, 0.9 * geometry.source_distance)
    return 1 / (1 + np.array([[-reach], [reach]]) / geometry.source_distance)


def _tilt_rows(geometry: Geometry) -> float:
    """How many rows the tilt moves a ray at the detector's far end, with a cubic's reach."""
    if not geometry.detector_tilt:
        return 0.0
    columns = geometry.detector_count / 2 + abs(geometry.detector_offset)
    tilt = math.radians(geometry.detector_tilt)
    height = np.abs(geometry.row_heights()).max() / geometry.row_pitch
    rise = columns * geometry.detector_spacing * abs(math.tan(tilt)) / geometry.row_spacing
    return rise + height * (1 / math.cos(tilt) - 1) + 2


@lru_cache(maxsize=1)
def slices_met(geometry: Geometry, radius: float | None = None) -> tuple[Floats, Floats]:
    """The lowest and the highest slice that each row's rays meet within `radius` of the axis.

    Both are real numbers, as (rows, views).
    """
    heights = geometry.placed_views().heights(geometry.image_radius if radius is None else radius)
    low, high = (z / geometry.slice_spacing + geometry.slice_center for z in heights)
    return low, high


@lru_cache(maxsize=16)
def _met_in_any_view(geometry: Geometry, radius: float | None) -> tuple[Floats, Floats]:
    low, high = slices_met(geometry, radius)
    return low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)


def seeing(met: tuple[Floats, Floats], slices: range) -> tuple[range, range]:
    """The rows and the views that meet these slices, or else the nearest, given `slices_met`."""
    apart = np.maximum(slices.start - 1 - met[1], met[0] - slices.stop).clip(min=0)
    rows, views = (np.flatnonzero(apart.min(axis) == apart.min()).tolist() for axis in (1, 0))
    return range(rows[0], rows[-1] + 1), range(views[0], views[-1] + 1)


def rows_seeing(geometry: Geometry, slices: range, radius: float | None = None) -> range:
    """The rows whose rays meet these slices within `radius` of the axis, or else the nearest."""
    if not geometry.is_circle:
        rows = seeing(_met_in_any_view(geometry, radius), slices)[0]
        return range(max(rows.start - _SPARE, 0), min(rows.stop + _SPARE, geometry.detector_rows))
    ends = np.array([slices.start - 1, slices.stop]) - geometry.slice_center
    heights = ends * geometry.slice_spacing
    rows = geometry.row_center + heights * _magnifications(geometry, radius) / geometry.row_pitch
    slack, last = _tilt_rows(geometry) + 1, geometry.detector_rows - 1
    first = min(max(math.floor(rows.min() - slack), 0), last)
    return range(first, max(min(math.ceil(rows.max() + slack), last), first) + 1)


def slices_seen(geometry: Geometry, rows: range, radius: float | None = None) -> range:
    """The slices that these rows' rays meet within `radius`. They may lie outside the grid."""
    if not geometry.is_circle:
        if rows.start < 0 or rows.stop > geometry.detector_rows:
            geometry, rows = geometry.cropped(rows), range(len(rows))
        low, high = (ends[rows.start : rows.stop] for ends in _met_in_any_view(geometry, radius))
        return range(math.floor(max(low.min(), -_FAR)), math.ceil(min(high.max(), _FAR)) + 1)
    slack = _tilt_rows(geometry) + 0.5
    ends = np.array([rows.start - slack, rows.stop - 1 + slack]) - geometry.row_center
    heights = ends * geometry.row_pitch / _magnifications(geometry, radius)
    slices = geometry.slice_center + heights / geometry.slice_spacing
    return range(math.floor(slices.min()), math.ceil(slices.max()) + 1)


def runs(whole: range, most: int) -> list[range]:
    """Split a range into the fewest nearly equal parts that are at most `most` long."""
    parts = -(-len(whole) // max(most, 1))
    return [whole[len(whole) * n // parts : len(whole) * (n + 1) // parts] for n in range(parts)]
