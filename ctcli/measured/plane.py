"""The orbit's plane, on which the checks that need a circle are made."""

import math
from dataclasses import replace

import numpy as np

from ctcli.geometry import Floats, Geometry, Orbit, Views
from ctcli.geometry.turning import Turn, axis_of
from ctcli.geometry.views import length
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array

_OFF_CIRCLE = 0.5  # elements, by which a parallel beam that leans may move the field's rim
# A source that leaves its circle may move the rim by so many elements, and this share of the field.
_WANDER, _WANDER_SHARE = 2.0, 0.0025
# A source that looks down by no more than this still has level rays near the detector's middle.
_LEVEL = math.tan(math.radians(1.001))
_STEEP = math.sin(math.radians(15))


def has_plane(geometry: Geometry) -> bool:
    """Whether the sources lie on a level circle about the z axis, wherever the detector is."""
    if geometry.is_circle:
        return True
    if geometry.is_helix or axis_of(geometry) != 2 or Turn.upright(geometry):
        return False
    source, rim = geometry.view_vectors()[:, :3], geometry.detector_count / 2
    if not geometry.is_cone:
        return bool(np.abs(source[:, 2] / length(source)).max() * rim < _OFF_CIRCLE)
    radii, heights = length(source[:, :2]), geometry.view_heights()
    rise = abs(source[:, 2].mean() - (0 if heights is None else heights.mean())) / radii.mean()
    wander = np.ptp(source[:, 2]) / 2, np.ptp(radii) * geometry.field_width / radii.mean() / 4
    most = min(_WANDER * geometry.row_pitch, _WANDER_SHARE * geometry.field_width)
    return bool(rise <= _LEVEL and max(wander) < most)


def is_steep(geometry: Geometry) -> bool:
    """Whether some central ray climbs through the slices, as in laminography."""
    views = geometry.placed_views()
    rays = views.middle - views.source
    return not has_plane(geometry) and bool(np.max(np.abs(rays[:, 2]) / length(rays)) > _STEEP)


def _circle(geometry: Geometry, tilt: float) -> Views:
    """The views of the plain circle, with the detector at this tilt."""
    orbit: Orbit = geometry.orbit.circle()
    return Views.of(orbit, replace(geometry.detector_array, tilt=tilt), geometry.grid)


def _met(geometry: Geometry, circle: Views, row: float, columns: Floats) -> tuple[Floats, Floats]:
    """The rows and columns of the true detector that some of the circle's rays meet."""
    views, rays = geometry.placed_views(), circle.rays(row, columns)
    if not geometry.is_cone:  # its rays have places of their own, and no common source
        rays = rays + (circle.source - views.source)[:, None]
    found = views.locate(rays)
    return np.nan_to_num(found[0], nan=-1), np.nan_to_num(found[1], nan=-1)


def displacements(geometry: Geometry) -> Floats:
    """How far the rays lie from where the plain circle has them, in columns and in rows.

    The result is (2, views, 3), for the first, the middle and the last column.
    """
    columns = np.linspace(0, geometry.detector_count - 1, 3)
    circle = _circle(geometry, geometry.detector_tilt)
    rows, met = _met(geometry, circle, geometry.row_center, columns)
    return np.stack([met - columns, rows - geometry.row_center])


def axis_shift(geometry: Geometry, row: float) -> float:
    """How many elements a tilt moves the rotation axis in a row of the detector."""
    height = (row - geometry.row_center) * geometry.row_spacing / geometry.detector_spacing
    return height * math.tan(math.radians(geometry.detector_tilt))


def level_row(scan: ScanData, geometry: Geometry, row: float, thickness: int = 1) -> Array:
    """The sinogram that an upright, steady detector would have in a row, over a `thickness`."""
    angle, indices = math.radians(geometry.detector_tilt), np.arange(geometry.detector_count)
    slope = -math.tan(angle) * geometry.detector_spacing / geometry.row_spacing
    places: Floats = row + slope * (indices - geometry.center)
    columns = None
    if not geometry.is_circle:
        places, columns = _met(
            geometry, _circle(geometry, 0), row, indices - axis_shift(geometry, row)
        )
    places = places.clip(0, scan.slices - 1)
    reach, total, weights = (thickness + 1) / 2, *np.zeros((2, 1), np.float32)
    first, last = math.floor(places.min() - reach) + 1, math.ceil(places.max() + reach) - 1
    for index in range(max(first, 0), min(last, scan.slices - 1) + 1):
        weight, values = (reach - np.abs(places - index)).clip(0, 1), scan.read(index)
        if columns is not None:
            views = zip(columns, values, strict=True)
            values = np.stack([np.interp(at, indices, view) for at, view in views])
        weight = weight.astype(np.float32)
        total, weights = total + weight * values, weights + weight
    return np.asarray(total / weights, np.float32)
