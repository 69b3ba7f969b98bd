"""Finding each view's shifts from the data, by matching it with the projections of an image.

The image is a smooth `tv` of a binned copy, which cannot follow any one view. Each view then takes
a Gauss-Newton step toward that image's projection, and both are repeated on finer copies.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.geometry import Floats, Geometry, Table
from ctcli.imaging.scan import ScanData
from ctcli.measured.calibration.miniature import Miniature, copies
from ctcli.measured.calibration.tracking import tracked, without_motion

_ROUNDS = 9  # at the most, on each copy
_OVERSHOOT = 1.5  # the image has taken up a part of each view's error
_SETTLED = 0.015  # binned elements RMS: a smaller step ends a copy's rounds
_TELLING, _LARGE = 56, 100  # elements: a copy that shows any shifts worth having, and a slow one
_REMEMBERED, _FURTHEST = 5, 8.0  # the steps that are extrapolated from, and to how many times one
_DAMPING = 1e-3  # of the clearer direction's curvature, for an object that is uniform along one
_NEGLIGIBLE = 0.06  # elements RMS, which noise alone gives on a copy that is not binned
_BETTER = 0.97  # times the residual without them, which shifts must reach
_STEEPEST = 15.0  # degrees of tilt


@dataclass(frozen=True)
class Found:
    """Each view's further shifts in columns and rows, and the detector's further tilt."""

    shifts: Floats
    tilt: float = 0.0

    def applied(self, geometry: Geometry) -> Geometry:
        """The geometry with these added to its own."""
        orbit, detector = geometry.orbit, geometry.detector_array
        known = orbit.shifts.values if orbit.shifts else 0
        moved = known + self.shifts * [geometry.detector_spacing, geometry.row_spacing]
        orbit = replace(orbit, shifts=Table(moved) if moved.any() else None)
        return geometry.with_parts(orbit, replace(detector, tilt=detector.tilt + self.tilt))


def find_shifts(scan: ScanData, each_view: bool = True, with_tilt: bool = False) -> Found | None:
    """The shifts that the data show, or None if the scan fits as well without.

    Unless each view is to have its own, all get one shift along the columns.
    """
    geometry, levels = scan.geometry, copies(scan)
    steady = Found(np.zeros((geometry.views, 2)))
    if not levels[-1].values.any():
        return None
    places = np.delete(np.linspace(-0.25, 0.25, 11), 5) * geometry.detector_count
    centres = (np.tile([place, 0], (geometry.views, 1)) for place in places)
    starts = [steady, *map(Found, tracked(levels[:2][-1], geometry) if each_view else centres)]
    found = min(starts, key=lambda start: levels[0].misfit(start.applied(geometry)))
    with progress.bar(f"aligning {scan.name}", len(levels)) as update:
        for number, level in enumerate(levels, 1):
            found = _settled(level, geometry, found, each_view, with_tilt)
            update(number)
            is_telling = level.values.shape[2] >= _TELLING
            if is_telling and not _notable(found, geometry, min(level.factor, 2) * _NEGLIGIBLE):
                return None
    if not (kept := _notable(found, geometry, max(levels[-1].factor / 2, 1) * _NEGLIGIBLE)):
        return None

    def fits_better(level: Miniature) -> bool:
        better, worse = (level.misfit(each.applied(geometry)) for each in (kept, steady))
        return better < _BETTER * worse

    # Small shifts show only on the finest copy.
    judges = [level for level in levels[:-1] if level.values.shape[2] >= _TELLING][:1]
    if not any(map(fits_better, [*judges, levels[-1]])):
        return None
    centred = without_motion(kept.shifts, geometry, keeps_centre=True).round(3)
    return replace(kept, shifts=centred) if each_view else kept


def _notable(found: Found, geometry: Geometry, least: float) -> Found | None:
    """The part that moves rays by more than `least` elements RMS, if there is any."""
    is_real = np.sqrt(np.mean(found.shifts**2, axis=0)) > least
    is_tilted = abs(np.radians(found.tilt)) * geometry.detector_count / 4 > least
    kept = Found((found.shifts * is_real).round(3), round(found.tilt * is_tilted, 2))
    return kept if is_real.any() or is_tilted else None


def _settled(
    level: Miniature, geometry: Geometry, found: Found, each_view: bool, with_tilt: bool
) -> Found:
    """Repeat the step on one copy until it is small.

    The image takes up most of an error that many views share, so steps alone would mend that
    slowly. Anderson's (1965) extrapolation from the steps so far makes up for it.
    """
    lever = np.radians(1) * geometry.detector_count / 4 * geometry.views**0.5  # elements a degree
    place, places, steps = np.append(found.shifts, lever * found.tilt), [], []
    for _ in range(_ROUNDS if level.values.shape[2] < _LARGE else _ROUNDS // 3):
        after = _step(level, geometry, found, each_view, with_tilt)
        places.append(np.append(after.shifts, lever * after.tilt))
        steps.append(places[-1] - place)
        changes, moves = (np.diff(each[-_REMEMBERED:], axis=0).T for each in (steps, places))
        damping = 1e-3 * np.sum(steps[-1] ** 2) * np.eye(changes.shape[1]) + 1e-30
        further = -moves @ np.linalg.solve(changes.T @ changes + damping, changes.T @ steps[-1])
        most = _FURTHEST * np.linalg.norm(steps[-1])
        further *= most / max(np.linalg.norm(further), most, 1e-30)
        before, place = place, places[-1] + further
        found = Found(
            place[:-1].reshape(-1, 2), float(np.clip(place[-1] / lever, -_STEEPEST, _STEEPEST))
        )
        moved = np.linalg.norm(place - before) / geometry.views**0.5
        if moved < _SETTLED * level.factor and len(steps) > with_tilt:
            break
    return found


def _step(
    level: Miniature, geometry: Geometry, found: Found, each_view: bool, with_tilt: bool
) -> Found:
    """One Gauss-Newton step for every view, toward the projections of a new image."""
    moved = found.applied(geometry)
    small, (data, predicted) = level.geometry(moved), level.predicted(moved)
    down, across = (_slope(predicted + data, axis) / 2 for axis in (0, 2))
    x = (torch.arange(small.detector_count) - small.center).float()
    y = (torch.arange(small.detector_rows) - small.row_center).float()[:, None, None]
    aspect = small.row_spacing / small.detector_spacing
    # How a view changes with each of its shifts and with the tilt. Its air's level is left out.
    turning = x / aspect * down - y * aspect * across
    terms = torch.stack([-across, -down, turning * with_tilt, data - predicted])
    terms = (terms - terms.mean((1, 3), keepdim=True)).transpose(1, 2).flatten(2).transpose(0, 1)
    products = (terms @ terms.mT).double().numpy()
    scale = level.factor, min(level.factor, geometry.detector_rows)
    if each_view:
        curvature = products[:, :2, :2]
        damping = _DAMPING * np.trace(curvature.mean(axis=0)) * np.eye(2) + 1e-30 * np.eye(2)
        steps = np.linalg.solve(curvature + damping, products[:, :2, 3:])[..., 0]
    else:
        common = products[:, 0, 3].sum() / (products[:, 0, 0].sum() + 1e-30)
        steps = np.tile([common, 0], (geometry.views, 1))
    left = products[:, 2, 3] - np.sum(products[:, 2, :2] * steps, axis=1)
    angle = np.degrees(left.sum() / (products[:, 2, 2].sum() + 1e-30))
    shifts = found.shifts + (_OVERSHOOT * steps).clip(-1.5, 1.5) * scale
    tilt = found.tilt + float(np.clip(_OVERSHOOT * angle, -2, 2))
    return Found(without_motion(shifts, geometry) if each_view else shifts, tilt)


def _slope(values: Tensor, axis: int) -> Tensor:
    return torch.gradient(values, dim=axis)[0] if values.shape[axis] > 1 else 0 * values
