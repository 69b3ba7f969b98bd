"""A scan's rotation axis on the detector: its place, and in a cone beam its tilt."""

import math
from typing import Any

import numpy as np
import scipy

from ctcli.geometry import Geometry
from ctcli.imaging.scan import Scan
from ctcli.imaging.volume import Array
from ctcli.measured import center
from ctcli.projector.cone.tilt import turned
from ctcli.projector.redundancy import coverage

_FEWEST_ROWS, _MOST_ELEMENTS = 16, 256
_BAND = 1 / 48  # of the rows: so many are averaged
_LEAST_SHIFT = 0.2  # elements at the detector's ends: a smaller tilt is not worth its resampling
_STEEPEST = 5.0  # degrees
_CLEARLY = 0.85


def is_possible(scan: Scan) -> bool:
    """Whether a scan has opposite rays to compare."""
    return coverage(scan.geometry.view_angles()).arc >= 175 and scan.geometry.views >= 4


def level_row(scan: Scan, geometry: Geometry, row: float, thickness: int = 1) -> Array:
    """The sinogram that an untilted detector would have in a row, as a mean over `thickness`."""
    tilt, columns = math.radians(geometry.detector_tilt), np.arange(geometry.detector_count)
    slope = -math.tan(tilt) * geometry.detector_spacing / geometry.row_spacing
    places = (row + slope * (columns - geometry.center)).clip(0, scan.slices - 1)
    reach, total, weights = (thickness + 1) / 2, np.float32(0), np.float32(0)
    first, last = math.floor(places.min() - reach) + 1, math.ceil(places.max() + reach) - 1
    for index in range(max(first, 0), min(last, scan.slices - 1) + 1):
        weight = (reach - np.abs(places - index)).clip(0, 1).astype(np.float32)
        total, weights = total + weight * scan.read(index), weights + weight
    return np.asarray(total / weights)


def find_alignment(scan: Scan) -> dict[str, float]:
    """`detector_offset`, and for a cone beam `detector_tilt`."""
    geometry = scan.geometry
    if geometry.is_cone:
        found = _with_tilt(scan)
        return {"detector_offset": found.detector_offset, "detector_tilt": found.detector_tilt}
    # The mean of several slices is a sinogram too, with less noise and less chance of being empty.
    last = 0 if scan.streamed else scan.slices - 1
    chosen = np.unique(np.linspace(0, last, 7)[1:-1].round().astype(int))
    mean = np.mean([scan.read(index) for index in chosen], axis=0)
    index = center.find_center(mean, geometry, scan.name)
    return {"detector_offset": index - (geometry.detector_count - 1) / 2}


def _centred(geometry: Geometry, index: float) -> Geometry:
    index = float(np.clip(index, 0, geometry.detector_count - 1))
    return geometry.model_copy(
        update={"detector_offset": index - (geometry.detector_count - 1) / 2}
    )


def _with_tilt(scan: Scan) -> Geometry:
    """The centre from opposite rays near the orbit's plane, the tilt, and the centre again."""
    geometry, thickness = scan.geometry, max(1, round(_BAND * scan.slices))
    probed = np.unique(np.linspace(0, scan.slices - 1, 25).round().astype(int))
    contrasts = np.array([scan.read(row).std() for row in probed.tolist()])
    row = float(np.clip(geometry.row_center, 0, scan.slices - 1))
    if np.interp(row, probed, contrasts) < 0.3 * contrasts.max():  # the object lies above or below
        filled = probed[contrasts >= 0.3 * contrasts.max()]
        row = float(filled[np.abs(filled - row).argmin()])

    def aligned(tilt: float, near: Geometry, within: float | None) -> tuple[float, Geometry]:
        tilted = near.model_copy(update={"detector_tilt": tilt})
        sinogram = level_row(scan, tilted, row, thickness)
        shift = (row - geometry.row_center) * geometry.row_spacing / geometry.detector_spacing
        shift *= math.tan(math.radians(tilt))
        fan = _centred(near.as_fan(), near.center + shift)
        fan = _centred(fan, center.find_center(sinogram, fan, scan.name, within))
        return center.disagreement(sinogram, fan), _centred(tilted, round(fan.center - shift, 2))

    error, found = aligned(geometry.detector_tilt, geometry, None)
    if scan.slices < _FEWEST_ROWS:
        return found
    if coverage(geometry.view_angles()).closed:
        return aligned(_tilt_by_symmetry(scan, found), found, 4)[1]
    # A short scan has only the orbit's plane to go by, which the tilt turns on the detector.
    trials = [aligned(tilt, found, 4) for tilt in np.linspace(-_STEEPEST, _STEEPEST, 11).tolist()]
    best = min(trials, key=lambda trial: trial[0])[1]
    finer = (best.detector_tilt + np.linspace(-0.6, 0.6, 7)).round(2).tolist()
    least, best = min((aligned(tilt, best, 1) for tilt in finer), key=lambda trial: trial[0])
    return best if least < _CLEARLY**3 * error else found


def _tilt_by_symmetry(scan: Scan, geometry: Geometry) -> float:
    """The mean of a full turn's projections is its own mirror image about the rotation axis."""
    widths = coverage(geometry.view_angles()).widths
    step = -(-max(scan.slices, geometry.detector_count) // _MOST_ELEMENTS)
    rows = np.arange(0, scan.slices, step)
    mean = np.stack([widths @ scan.read(row) for row in rows.tolist()])
    # Without its noise, and without a background that the detector adds.
    edges = scipy.ndimage.gaussian_laplace(
        scipy.ndimage.uniform_filter1d(mean, step)[:, ::step], 2.0, mode="nearest"
    )
    places = np.meshgrid(
        1.0 * rows, 1.0 * np.arange(0, geometry.detector_count, step), indexing="ij"
    )

    def asymmetry(guess: np.ndarray) -> float:
        moved = _centred(geometry, guess[0])
        row, column = turned(moved, places[0], places[1], guess[1])
        mirrored = np.divide(turned(moved, row, 2 * moved.center - column, -guess[1]), step)
        other = scipy.ndimage.map_coordinates(edges, mirrored, order=1, cval=np.nan)
        own, other = edges[np.isfinite(other)], other[np.isfinite(other)]
        return float(np.sum((own - other) ** 2) / max(np.sum(own**2 + other**2), 1e-30))

    def fitted(tilt: float) -> Any:
        simplex = np.array([geometry.center, tilt]) + np.array([[0, 0], [step, 0], [0, 0.5]])
        settings = {"initial_simplex": simplex, "xatol": 0.005, "fatol": 1e-3}
        return scipy.optimize.minimize(
            asymmetry, simplex[0], method="Nelder-Mead", options=settings
        )

    starts = np.linspace(-_STEEPEST, _STEEPEST, 11)
    best = fitted(min(starts, key=lambda tilt: asymmetry(np.array([geometry.center, tilt]))))
    shift = abs(math.radians(best.x[1])) * scan.slices / 2
    proved = (
        best.fun < _CLEARLY * asymmetry(np.array([best.x[0], 0])) and abs(best.x[1]) < 2 * _STEEPEST
    )
    return round(float(best.x[1]), 2) if proved and shift >= _LEAST_SHIFT else 0.0


def turns_the_other_way(scan: Scan) -> bool:
    """Whether opposite rays in the orbit's plane agree clearly better with the angles negated."""
    fan = scan.geometry.as_fan()
    sinogram = level_row(scan, scan.geometry, scan.geometry.row_center, max(1, scan.slices // 48))
    if np.ptp(sinogram) == 0 or not is_possible(scan):
        return False
    own, other = (
        center.disagreement(sinogram, _centred(way, center.find_center(sinogram, way, scan.name)))
        for way in (fan, fan.replace(angles=-fan.view_angles()))
    )
    return other < _CLEARLY * own
