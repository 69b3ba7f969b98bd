"""Finding the detector index of the rotation axis."""

import numpy as np
import scipy

from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Geometry
from ctcli.imaging.volume import Array
from ctcli.measured.consistency import Consistency
from ctcli.measured.repairs import truncation
from ctcli.measured.smoothing import blurred
from ctcli.projector.redundancy import coverage

_MOST_VIEWS = 48  # only this many are compared with their opposites, to bound the time
_COARSE_TRIALS = 160  # centres across the detector, before the search narrows
_CLEARLY = 0.85  # a better centre must cut the disagreement to this share
_SIGMAS = 4.0  # times its uncertainty, by which a centre must be off
_PRECISE = 0.2  # elements: centres of mass that are this certain need no second opinion
_DENSE_STEP = 2.0  # degrees: finer than this, a half turn's last view nearly mirrors its first


def find_center(
    sinogram: Array, geometry: Geometry, name: str, within: float | None = None
) -> float:
    """The detector index of the axis at which opposite rays, which share a line, agree best.

    If `within` is given, only that many elements around the geometry's centre are searched.
    """
    turn = coverage(geometry.view_angles())
    if turn.arc < 175 or geometry.views < 4 or np.ptp(sinogram) == 0:
        raise InputError(
            f"{name}: --center auto needs an object seen over half a turn. Pass --center with a "
            "detector index."
        )
    if not _has_opposites(geometry):
        index = _from_mass(sinogram, geometry)
        return index if 0 <= index <= geometry.detector_count - 1 else geometry.center
    count, opposites = geometry.detector_count, _Opposites(geometry)
    step = max(1.0, count / _COARSE_TRIALS)
    trials = np.arange(0.04 * count, 0.96 * count - 1, step)
    if within is not None:
        step = max(1.0, within / 8)
        trials = (geometry.center + np.arange(-within, within + step, step)).clip(0, count - 1)
    while True:
        smooth = opposites.smoothed(sinogram, max(step, 1.0))
        best = float(min(trials, key=lambda center: opposites.disagreement(smooth, center)))
        if step < 0.06:
            return round(best, 2)
        trials, step = (best + np.linspace(-1.5, 1.5, 13) * step).clip(0, count - 1), step / 4


def disagreement(sinogram: Array, geometry: Geometry) -> float:
    """How far opposite rays differ: 0 if they agree, and about 1 if they are unrelated."""
    opposites = _Opposites(geometry)
    return opposites.disagreement(opposites.smoothed(sinogram), geometry.center, floor=1e-6)


def evident_error(sinogram: Array, geometry: Geometry) -> float:
    """How many elements the axis is from the geometry's centre, or 0 if the data prove nothing.

    The views' centres of mass show it if the detector sees the whole object, and otherwise opposite
    rays must agree clearly better elsewhere.
    """
    if geometry.views < 8:
        return 0.0
    conditions = Consistency(geometry)
    if conditions.freedom >= geometry.views and truncation.sees_whole_object(sinogram, geometry):
        error, uncertainty = conditions.center_error(truncation.without_air(sinogram))
        if abs(error) > _SIGMAS * uncertainty:
            return error
        if uncertainty < _PRECISE:
            return 0.0
    if coverage(geometry.view_angles()).arc < 175 or not _has_opposites(geometry):
        return 0.0
    opposites = _Opposites(geometry)
    smooth = opposites.smoothed(sinogram)

    def differ(center: float) -> float:
        return opposites.disagreement(smooth, center, floor=1e-6)

    own = differ(geometry.center)
    nearby = min(differ(geometry.center + shift) for shift in (-1.5, 1.5, -3, 3, -10, 10))
    if nearby >= _CLEARLY * own:
        return 0.0
    found = find_center(sinogram, geometry, "")
    return found - geometry.center if differ(found) < _CLEARLY * own else 0.0


def likeliest_error(sinogram: Array, geometry: Geometry) -> float:
    """The best estimate of the centre's error in elements, significant or not, or 0 if none."""
    try:
        return find_center(sinogram, geometry, "") - geometry.center
    except InputError:
        return 0.0


def _has_opposites(geometry: Geometry) -> bool:
    arc = coverage(geometry.view_angles()).arc
    return geometry.beam != "parallel" or arc >= 190 or arc / geometry.views <= _DENSE_STEP + 0.01


def _from_mass(sinogram: Array, geometry: Geometry) -> float:
    """Find the centre of a parallel beam from the sinusoid that the centre of mass traces."""
    rim = max(1, sinogram.shape[1] // 50)
    mass = sinogram - np.median(np.concatenate([sinogram[:, :rim], sinogram[:, -rim:]], axis=1))
    # Only the object counts: far out, the air's slightest offset would have a long lever.
    smooth = blurred(mass, rim / 2)
    mass = mass * scipy.ndimage.maximum_filter1d(smooth > 0.05 * smooth.max(), 2 * rim + 1, axis=1)
    middles = mass @ np.arange(sinogram.shape[1]) / np.maximum(mass.sum(axis=1), 1e-30)
    angles = np.radians(geometry.view_angles())
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return round(float(np.linalg.lstsq(terms, middles)[0][0]), 2)


class _Opposites:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry, turn = geometry, coverage(geometry.view_angles())
        self.angles, self.order = np.unique(
            (geometry.view_angles() - turn.start) % 360, return_index=True
        )
        self.closed, self.margin = turn.closed, 1.01 * turn.arc / len(self.angles)
        if self.closed:
            self.angles = np.append(self.angles, self.angles[0] + 360)
            self.order = np.append(self.order, self.order[0])
        fan = 2 * np.degrees(np.abs(geometry.fan_angles()).max())
        at_the_ends = np.abs(self.angles - turn.arc / 2) >= 180 - turn.arc / 2 - fan - self.margin
        paired = np.flatnonzero(self.closed | at_the_ends)
        step = -(-len(paired) // _MOST_VIEWS)
        self.views = paired[::step] if len(paired) else np.array([0, len(self.angles) - 1])

    def smoothed(self, sinogram: Array, sigma: float = 1.5) -> Floats:
        """The sorted views, blurred so that interpolation cannot favour a centre by its noise."""
        return blurred(sinogram[self.order].astype(np.float64), sigma)

    def disagreement(self, sinogram: Floats, center: float, floor: float = 1e-3) -> float:
        count = sinogram.shape[1]
        moved = self.geometry.with_center(center)
        mirror = 2 * center - np.arange(count)
        first = self.angles[0] - self.margin * (not self.closed)
        angle = self.angles[self.views, None] + 180 - 2 * np.degrees(moved.fan_angles())
        angle = (angle - first) % 360 + first
        valid = (angle <= self.angles[-1] + self.margin) & (mirror >= 0) & (mirror <= count - 1)
        if not valid.any():
            return np.inf
        angle, mirror = angle[valid], np.broadcast_to(mirror, valid.shape)[valid]
        below = (np.searchsorted(self.angles, angle) - 1).clip(0, len(self.angles) - 2)
        share = (angle - self.angles[below]) / (self.angles[below + 1] - self.angles[below])
        left = mirror.astype(int).clip(max=count - 2)
        near, far = (
            sinogram[view, left]
            + (mirror - left) * (sinogram[view, left + 1] - sinogram[view, left])
            for view in (below, below + 1)
        )
        own, opposite = sinogram[self.views][valid], near + share * (far - near)
        air = floor * np.ptp(sinogram) ** 2  # air agrees with air, and that must not count
        difference, spread = np.mean((own - opposite) ** 2), own.var() + opposite.var()
        return float((difference + air) / (spread + air)) if air else np.inf
