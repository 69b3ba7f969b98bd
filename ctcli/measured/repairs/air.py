"""The air beside the object, which shows how the beam drifted and how noisy the detector is."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ctcli.geometry import Floats
from ctcli.imaging.volume import Array

_BAND_SHARES = (0.05, 0.02)  # of the detector at each end: the wider band is tried first
_FLAT = 1.0  # the steepest rise that air may show, in object contrasts a detector's width
_LOWEST = 0.05  # a share of the contrast: air is no higher than this above a view's lowest part
_AGREEING = 0.02  # a share of the contrast: two ends that differ by more are not both air
_STRIPES = 0.005  # a share of the contrast, which stripes that escaped their repair may reach
_FEWEST_CLEAR = 0.3  # a share of the views, which must have air at an end
_HIGH = 0.3  # a share of the contrast: a level this high with structure in it is more of the object
_ALWAYS = 0.95  # of the views: an end that is flat in so many is never reached by the object
_FEWEST_AGREED = 0.2  # a share of the views, whose ends must agree to vouch for the others
_GRAIN = 1.5  # times the noise, which is all the structure that air has


@dataclass(frozen=True)
class Air:
    """The level at each end of the detector in each view, as (views, 2), and which are air."""

    levels: Floats
    clear: NDArray[np.bool_]  # whether that end sees nothing but air
    width: int  # elements in each band
    error: float  # of a level, from noise
    contrast: float  # of the object against the air


def find_air(sinogram: Array) -> Air | None:
    """The air at the detector's ends, or None where the object fills the field.

    Air is flat. An object that the detector cuts off slopes there, or shows its structure.
    """
    views, count = sinogram.shape
    if count < 16 or views < 3:
        return None
    smooth = scipy.ndimage.uniform_filter1d(sinogram, max(3, count // 25), mode="nearest")
    lowest = smooth.min(axis=1, keepdims=True)
    contrast = float(np.median(smooth.max(axis=1) - lowest[:, 0]))
    for half in dict.fromkeys([*(max(2, round(share * count / 2)) for share in _BAND_SHARES), 1]):
        bands = np.stack([sinogram[:, : 2 * half], sinogram[:, : -2 * half - 1 : -1]], axis=1)
        halves = bands.reshape(views, 2, 2, half).mean(axis=3, dtype=np.float64)
        levels, rise = halves.mean(axis=2), halves[..., 1] - halves[..., 0]
        noise = min(_noise(bands[:, end], contrast) for end in (0, 1))
        flat = np.abs(rise) <= _FLAT * contrast * half / count + 3 * noise * (2 / half) ** 0.5
        flat &= levels <= lowest + _LOWEST * contrast + 3 * noise
        error = noise / (2 * half) ** 0.5
        clear = _ends_in_air(levels, flat, _AGREEING * contrast + 6 * error)
        if clear.any(axis=1).mean() < _FEWEST_CLEAR:
            continue
        texture = np.median(bands.std(axis=2)[clear]) > _AGREEING * contrast + _GRAIN * noise
        texture |= half == 1  # two elements cannot show that they have none
        if not (texture and np.median(levels[clear]) > _HIGH * contrast):
            return Air(levels, clear, 2 * half, error, contrast)
    return None


def _noise(band: Array, contrast: float) -> float:
    """The noise deviation of a band's rays. Fixed patterns count only up to a stripe's size."""
    steps = np.diff(band)
    changing = robust_deviation(np.diff(steps, axis=0)) / 2
    standing = robust_deviation(np.diff(steps)) / 6**0.5 if steps.shape[1] > 1 else changing
    return min(standing, float(np.hypot(changing, _STRIPES * contrast)))


def _ends_in_air(levels: Floats, flat: NDArray[np.bool_], tolerance: float) -> NDArray[np.bool_]:
    """Which flat ends are air. A table or an arm can be flat too, in a few views at one end."""
    always = flat.mean(axis=0) > _ALWAYS
    difference = np.diff(levels)
    if always.all() and robust_deviation(difference) <= tolerance / 2:
        usual = np.abs(difference - np.median(difference)) <= tolerance
        return flat & (usual | (levels == levels.min(axis=1, keepdims=True)))
    if always.sum() == 1:
        return flat & always
    agreed = flat.all(axis=1) & (np.abs(difference[:, 0]) <= tolerance / 4)
    if agreed.mean() < _FEWEST_AGREED:
        return np.zeros_like(flat)
    return flat & (levels <= np.percentile(levels[agreed].max(axis=1), 90))


def robust_deviation(values: NDArray[np.floating]) -> float:
    """The standard deviation by the median absolute deviation, which outliers do not move."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))
