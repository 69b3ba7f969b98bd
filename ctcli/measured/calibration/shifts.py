"""Finding each view's shifts from the data, by matching it with the projections of an image.

The image is a smooth `tv` of a binned copy, which cannot follow any one view. Each view then takes
a Gauss-Newton step toward that image's projection, and both are repeated on finer copies.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.geometry import Floats, Geometry, Table
from ctcli.geometry.orbit import unwrapped
from ctcli.imaging.scan import ScanData
from ctcli.measured.calibration.miniature import Miniature
from ctcli.projector.redundancy import COMPLETE_ARC, coverage

_FINEST, _COARSEST = (
    int(os.environ.get("FI", 160)),
    int(os.environ.get("CO", 28)),
)  # the most elements a side, and the fewest
_ROUNDS = int(os.environ.get("RO", 8))  # at the most, on each copy
_OVERSHOOT = float(os.environ.get("OV", 1.5))  # the image has taken up a part of each view's error
_SETTLED = float(
    os.environ.get("SE", 0.015)
)  # binned elements RMS: a smaller step ends a copy's rounds
_DAMPING = 1e-3  # of the clearer direction's curvature, for an object that is uniform along one
_NEGLIGIBLE = 0.06  # of the finest copy's elements RMS, which is what noise alone gives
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


def copies(scan: ScanData, finest: int = _FINEST) -> list[Miniature]:
    """Binned copies of a scan, from the coarsest to the finest."""
    side = (scan.geometry.detector_count * min(scan.slices, scan.geometry.detector_count)) ** 0.5
    found = [Miniature.of(scan, int(np.ceil(max(side, scan.geometry.detector_count / 3) / finest)))]
    while found[0].values.shape[2] >= 2 * _COARSEST:
        found.insert(0, found[0].halved())
    return found


def find_shifts(scan: ScanData, each_view: bool = True, with_tilt: bool = False) -> Found | None:
    """The shifts that the data show, or None if the scan fits as well without.

    Unless each view is to have its own, all get one shift along the columns.
    """
    geometry, levels = scan.geometry, copies(scan)
    steady = Found(np.zeros((geometry.views, 2)))
    if not levels[-1].values.any():
        return None
    starts = [steady, *(_tracked(levels, geometry) if each_view else _centres(geometry))]
    found = min(starts, key=lambda start: levels[0].misfit(start.applied(geometry)))
    with progress.bar(f"aligning {scan.name}", len(levels) * _ROUNDS) as update:
        for number, level in enumerate(levels):
            for turn in range(_ROUNDS):
                before, found = found, _step(level, geometry, found, each_view, with_tilt)
                update(number * _ROUNDS + turn + 1)
                turned = np.radians(found.tilt - before.tilt) * geometry.detector_count / 4
                moved = np.hypot(np.sqrt(np.mean((found.shifts - before.shifts) ** 2)), turned)
                if os.environ.get("DBG"):
                    print(
                        level.factor,
                        turn,
                        "%.3f" % (moved / level.factor),
                        found.shifts.std(0).round(3),
                        found.shifts.mean(0).round(3),
                        round(found.tilt, 2),
                    )
                if moved < _SETTLED * level.factor:
                    break
    least = _NEGLIGIBLE * levels[-1].factor
    is_real = np.sqrt(np.mean(found.shifts**2, axis=0)) > least
    is_tilted = abs(np.radians(found.tilt)) * geometry.detector_count / 4 > least
    found = Found((found.shifts * is_real).round(3), round(found.tilt * is_tilted, 2))
    if not (is_real.any() or is_tilted):
        return None
    better, worse = (levels[-1].misfit(each.applied(geometry)) for each in (found, steady))
    if os.environ.get("DBG"):
        print("misfit", better, worse)
    return found if better < _BETTER * worse else None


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
    # How a view changes with each of its shifts, with the tilt, and with the level of its air.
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
    tilt = float(np.clip(found.tilt + np.clip(_OVERSHOOT * angle, -2, 2), -_STEEPEST, _STEEPEST))
    return Found(_without_motion(shifts, geometry) if each_view else shifts, tilt)


def _slope(values: Tensor, axis: int) -> Tensor:
    return torch.gradient(values, dim=axis)[0] if values.shape[axis] > 1 else 0 * values


def _without_motion(shifts: Floats, geometry: Geometry) -> Floats:
    """The shifts less those that moving the object would give, which no data can show."""
    views, heights = geometry.placed_views(), geometry.view_heights()
    middles = np.outer(np.zeros(len(views)) if heights is None else heights, [0, 0, 1])
    points = middles[:, None] + geometry.ray_spacing * np.vstack([np.zeros(3), np.eye(3)])
    places = np.stack(views.locate(points - views.source[:, None])[::-1], axis=1)
    moves = np.nan_to_num(places[..., 1:] - places[..., :1]).reshape(-1, 3)
    # On half a turn or more, an axis that is off centre can be told from a moved object.
    centre = np.tile([1.0, 0], len(views)) * (coverage(geometry.view_angles()).arc >= COMPLETE_ARC)
    amounts = np.linalg.lstsq(np.column_stack([moves, centre]), shifts.ravel(), rcond=1e-4)[0]
    return shifts - (moves @ amounts[:3]).reshape(-1, 2)


def _tracked(levels: list[Miniature], geometry: Geometry) -> Iterator[Found]:
    """The shifts by which each view best matches the one before, for a stage that drifts far."""
    if geometry.is_helix or geometry.views < 3:
        return
    level, angles = levels[min(1, len(levels) - 1)], geometry.view_angles()
    order = np.argsort(unwrapped(angles), kind="stable")
    shape = level.values.shape[0], level.values.shape[2]
    stated = np.array(geometry.shifts or np.zeros((1, 2)))
    padded = 2 * shape[0], 2 * shape[1]

    def spectrum(view: int) -> Floats:
        smooth = scipy.ndimage.gaussian_filter(level.values[:, view], 1, mode="nearest")
        slopes = [np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) for axis in (0, 1)]
        return np.fft.rfft2(slopes, padded)

    shifts, before = np.zeros((geometry.views, 2)), spectrum(order[0])
    for last, view in zip(order[:-1], order[1:], strict=True):
        now = spectrum(view)
        match = np.fft.irfft2((now * before.conj()).sum(axis=0), padded)
        shifts[view], before = shifts[last] + _peak(match)[::-1], now
    shifts *= level.factor, min(level.factor, geometry.detector_rows)
    shifts -= stated
    yield Found(_without_motion(shifts - shifts.mean(axis=0), geometry))
    # A narrow object is best put on the axis, where any error in that does the least harm.
    profiles = level.values.clip(min=0).sum(axis=0)
    middles = (
        profiles @ np.arange(shape[1]) / profiles.sum(axis=1).clip(min=1e-30) + 0.5
    ) * level.factor - 0.5
    centred = middles - geometry.center - stated[:, 0]
    yield Found(
        _without_motion(np.column_stack([centred, shifts[:, 1] - shifts[:, 1].mean()]), geometry)
    )


def _peak(match: Floats) -> Floats:
    """The place of a periodic array's largest value, between its elements and nearest to zero."""
    index = np.unravel_index(match.argmax(), match.shape)
    places = []
    for axis, size in enumerate(match.shape):
        low, top, high = (np.roll(match, -step, axis)[index] for step in (-1, 0, 1))
        between = (high - low) / max(2 * (2 * top - low - high), 1e-30)
        places.append((index[axis] + size // 2) % size - size // 2 + between)
    return np.array(places)


def _centres(geometry: Geometry) -> Iterator[Found]:
    """Places for the rotation axis across the detector's middle half."""
    for shift in np.delete(np.linspace(-0.25, 0.25, 11), 5) * geometry.detector_count:
        yield Found(np.tile([shift, 0], (geometry.views, 1)))
