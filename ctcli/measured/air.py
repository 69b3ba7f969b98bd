"""The air beside the object, which shows how the beam drifted and how noisy the detector is."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ctcli.geometry import Floats
from ctcli.imaging.volume import Array

_BAND_SHARES = (0.05, 0.02)  # of the detector at each end: the wider band is tried first
_FLAT = 1.0  # the steepest rise that air may show, in object contrasts a detector's width
_SIGNIFICANT = 2.0  # times the variance that noise alone would give
_MOST_BLUR = 16.0
NOISE_BLOCK = 4  # elements over which a scintillator's blur has run its course


@dataclass(frozen=True)
class Air:
    """The two ends of the detector in each view, as (views, 2)."""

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
    for share in _BAND_SHARES:
        half = max(2, round(share * count / 2))
        bands = np.stack([sinogram[:, : 2 * half], sinogram[:, : -2 * half - 1 : -1]], axis=1)
        halves = bands.reshape(views, 2, 2, half).mean(axis=3, dtype=np.float64)
        levels, rise = halves.mean(axis=2), halves[..., 1] - halves[..., 0]
        # Noise alternates from one element to the next, which neither a slope nor structure does.
        noise = min(robust_deviation(np.diff(bands[:, end], n=2)) for end in (0, 1)) / 6**0.5
        flat = np.abs(rise) <= _FLAT * contrast * half / count + 3 * noise * (2 / half) ** 0.5
        flat &= levels <= lowest + 0.05 * contrast + 3 * noise
        error = noise / (2 * half) ** 0.5
        clear = _vouched_for(levels, flat, 0.02 * contrast + 6 * error)
        if clear.any(axis=1).mean() < 0.3:
            continue
        # Far above zero and full of structure, it is more of the object.
        texture = np.median(bands.std(axis=2)[clear]) > 0.02 * contrast + 1.5 * noise
        if not (texture and np.median(levels[clear]) > 0.3 * contrast):
            return Air(levels, clear, 2 * half, error, contrast)
    return None


def _vouched_for(levels: Floats, flat: NDArray[np.bool_], tolerance: float) -> NDArray[np.bool_]:
    """Which flat ends are air. A table or an arm can be flat too, in a few views at one end."""
    always = flat.mean(axis=0) > 0.95
    if always.all() and robust_deviation(np.diff(levels)) <= tolerance / 2:
        return flat & (np.abs(np.diff(levels) - np.median(np.diff(levels))) <= tolerance) | (
            flat & (levels == levels.min(axis=1, keepdims=True))
        )
    if always.sum() == 1:
        return flat & always
    agreed = flat.all(axis=1) & (np.abs(np.diff(levels)[:, 0]) <= tolerance / 4)
    if agreed.mean() < 0.2:
        return np.zeros_like(flat)
    return flat & (levels <= np.percentile(levels[agreed].max(axis=1), 90))


def robust_deviation(values: NDArray[np.floating]) -> float:
    """The standard deviation by the median absolute deviation, which outliers do not move."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def beam_offsets(air: Air, count: int, flawed: bool) -> Array | None:
    """(views, detectors): what a dim or drifting beam added. None if the air reads zero.

    A faint, steady level may be something thin around the object. It counts only in a scan that is
    known to be `flawed` in other ways.
    """
    levels, both = air.levels.copy(), air.clear.all(axis=1)
    tilt = float(np.median(np.diff(levels[both]))) if both.mean() >= 0.3 else 0.0
    levels -= np.array([-tilt, tilt]) / 2
    seen = air.clear.any(axis=1)
    error = air.error
    if both.sum() >= 8:  # a blurred noise makes the ends differ more than a white one would
        error = max(error, robust_deviation(np.diff(levels[both])) / 2**0.5)
    error = max(error, 2e-4 * air.contrast)
    # An object can only add to an end, so where the two differ, the lower one is the air.
    lower = np.where(air.clear, levels, np.inf).min(axis=1)
    agreed = both & (np.ptp(levels, axis=1) <= 4 * error)
    level = np.where(agreed, levels.mean(axis=1), lower)[seen]
    # By percentiles, so that a few views in which something grazes both ends make no drift.
    if (np.ptp(np.percentile(level, [5, 85])) / 2.68) ** 2 <= _SIGNIFICANT * error**2:
        level = np.full_like(level, np.median(level))
        if abs(level[0]) + abs(tilt) / 2 <= max(
            error / 2, (1e-3 if flawed else 4e-3) * air.contrast
        ):
            return None
    level = np.interp(np.arange(len(levels)), np.flatnonzero(seen), level)
    across = (np.arange(count) - (count - 1) / 2) / (count - air.width)
    return (level[:, None] + tilt * across).astype(np.float32)


def noise_factor(sinogram: Array, variance: Array, air: Air) -> float:
    """How many times more noise the air shows over a few elements than `variance` allows.

    A scintillator blurs its noise, which hides it from an estimate by fine differences.
    """
    blocks = max(2, air.width // NOISE_BLOCK)

    def ends(values: Array) -> Array:
        width = blocks * NOISE_BLOCK
        bands = np.stack([values[:, :width], values[:, -width:]], axis=1)
        return bands.reshape(len(values), 2, blocks, -1).mean(axis=3)

    clear = air.clear[1:] & air.clear[:-1]
    # Differences between views take out the stripes, and those between blocks the drift.
    rough = np.diff(np.diff(ends(sinogram), axis=0), axis=2)[clear]
    if rough.size < 30 or (allowed := ends(variance)[1:][clear].mean()) <= 0:
        return 1.0
    factor = float(NOISE_BLOCK * robust_deviation(rough) ** 2 / 4 / allowed)
    return min(factor, _MOST_BLUR) if factor > 1.2 + 6 / rough.size**0.5 else 1.0
