"""Estimating a cone beam's detector tilt from the mean projection of a full turn."""

import numpy as np
import scipy

from ctcli.geometry import Floats, Geometry
from ctcli.projector.cone.upright import turned
from ctcli.projector.redundancy import is_full_turn

STEEPEST = 5.0  # degrees, up to which a tilt is searched for
FEWEST_ROWS = 16
_MOST_ELEMENTS = 256  # a side, to which the projection is binned
_LEAST_SHIFT = 0.2  # elements at the detector's ends: a smaller tilt is not worth its resampling
_BLUR = 1.0  # binned elements, which takes out the noise and the trace of single views
_PROBE = 1.0  # binned elements at the detector's ends, by which the tilt is changed to test it
_NO_OVERLAP = 1e9  # the asymmetry where hardly any element has a mirror image
_CLEARLY = 0.7  # the best tilt must cut the asymmetry at the probed tilts to this share
_NOT_LEVEL = 0.85  # a tilt must cut an untilted detector's asymmetry to this share


def from_mean_projection(mean: Floats, geometry: Geometry) -> float | None:
    """The tilt in degrees about whose axis the mean projection is its own mirror image.

    It is None where the data do not settle it: on less than a full turn, or on a ball.
    """
    if not is_full_turn(geometry) or min(mean.shape) < FEWEST_ROWS:
        return None
    step = -(-max(mean.shape) // _MOST_ELEMENTS)
    binned = scipy.ndimage.uniform_filter(mean.astype(np.float64), step)[::step, ::step]
    smooth = scipy.ndimage.gaussian_filter(binned, _BLUR, mode="nearest")
    spline = scipy.ndimage.spline_filter(smooth, mode="nearest")
    margin, places = 2 * _BLUR, np.indices(smooth.shape, dtype=np.float64)
    steepness = float(np.mean(np.square(np.gradient(smooth))))
    if not steepness:
        return None

    def trust(rows: Floats, columns: Floats) -> Floats:
        last_row, last_column = np.subtract(smooth.shape, 1)
        inside = np.minimum(rows, last_row - rows), np.minimum(columns, last_column - columns)
        return (np.minimum(*inside) - margin + 1).clip(0, 1)

    def asymmetry(guess: Floats) -> float:
        moved = geometry.with_center((geometry.detector_count - 1) / 2 + guess[0])
        row, column = turned(moved, step * places[0], step * places[1], guess[1])
        mirrored = np.divide(turned(moved, row, 2 * moved.center - column, -guess[1]), step)
        other = scipy.ndimage.map_coordinates(spline, mirrored, mode="nearest", prefilter=False)
        weights, across = trust(*mirrored) * trust(*places), column - moved.center
        if weights.sum() < len(smooth):
            return _NO_OVERLAP
        # A beam that is brighter toward one side is no tilt.
        difference = smooth - other
        difference -= across * np.sum(weights * across * difference) / np.sum(weights * across**2)
        return float(np.sum(weights * difference**2) / weights.sum() / steepness)

    def best_at(tilt: float, offset: float) -> float:
        result = scipy.optimize.minimize_scalar(
            lambda moved: asymmetry(np.array([moved, tilt])),
            bounds=(offset - 2 * step, offset + 2 * step),
            options={"xatol": 0.02},
        )
        return float(result.fun)

    starts = [np.array([geometry.detector_offset, t]) for t in np.linspace(-STEEPEST, STEEPEST, 11)]
    start = min(starts, key=asymmetry)
    if asymmetry(start) == _NO_OVERLAP:  # the axis is too near the detector's end
        return None
    simplex = start + np.array([[0, 0], [step, 0], [0, 0.5]])
    settings = {"initial_simplex": simplex, "xatol": 0.005, "fatol": 1e-3}
    best = scipy.optimize.minimize(asymmetry, start, method="Nelder-Mead", options=settings)
    (offset, tilt), per_degree = best.x, np.radians(1) * len(mean) / 2
    probe = _PROBE * step / per_degree
    probed = min(best_at(tilt + way * probe, offset) for way in (-1, 1))
    if best.fun > _CLEARLY * probed or probed < 1e-4 or abs(tilt) > 2 * STEEPEST:
        return None
    level = abs(tilt) * per_degree < _LEAST_SHIFT or best.fun > _NOT_LEVEL * best_at(0.0, offset)
    return 0.0 if level else round(float(tilt), 2)
