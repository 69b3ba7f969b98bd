"""Drift: the beam is brighter or dimmer in a view than it was in the flat field.

Each view is levelled on the air at the detector's ends, as TomoPy's `normalize_bg` does (Gürsoy and
others, 2014). A sample that is wider than the detector also raises the ends, but it slopes there.
So a level counts as air only where it is flat. Without air, only sudden changes that the whole
detector shares are evidence, because a turning object changes smoothly.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ctcli.geometry import Floats
from ctcli.imaging.volume import Array
from ctcli.measured.consistency import harmonics
from ctcli.measured.repairs.air import Air, find_air, robust_deviation
from ctcli.measured.repairs.finding import NOTABLE, Finding, Sample, Sinogram, Status
from ctcli.measured.sampling import bin_columns

_SIGMAS = 3.0  # standard errors, by which a slope is significant
_VARYING = 2.0  # times the variance that noise alone gives the air's level
_SHARED = 0.25  # a share of that variance, which the two ends must have in common
_ALIKE = 0.07  # a share of the contrast: ends that differ by less both see air, or nearly
_FAINTEST = 1e-3  # a share of the contrast: a lower steady level is not worth a correction
_LOW = 0.05  # a share of the contrast: so low a level is harmless to subtract, whatever it is
_HIGH = 0.3  # a share of the contrast: so high a level needs proof where a flat field set the zero
_BANDS = (0.16, 0.08, 0.04, 0.02)  # of the detector, over which the slope at its ends is measured
_WIDEST_BATH = 8.0  # fields: a flatter slope than such a sample's is taken for none
_USUAL_BATH = 3.0  # fields: a test that would miss such a sample's slope proves nothing
_OPEN_SHARE = 0.4  # a share of the columns, which must lie below ends that slope upward
_DEEPEST = 0.25  # a share of the level, by which those columns may lie below it
_UNEVEN_SUMS = 0.2  # of their mean: levelling that makes the views' sums differ so much is wrong
_SECANT = 0.1  # a plate's level changes by more than this share, and follows 1 / cos within it
_SUDDEN = 8.0  # times the scatter across the detector, by which a jump must stand out
_EVIDENCE = "The air does not read zero in every view, which draws a halo."
_MORE_UNEVEN = 1.3  # times as much as before, since an offset detector's sums differ anyway
_FEWEST_FOR_TILT = 0.3  # a share of the views, which must have air at both ends to show a tilt
_MOSTLY_ALIKE = 0.9  # a share of the views, in which the ends must be alike to be compared
_FEWEST_FOR_SLOPE = 0.15  # of the views, which must have air at an end for its slope to count
_FLATTER = 0.6  # a share of a wider band's slope: a bath's own slope changes less than this


@dataclass(frozen=True)
class _Measure:
    """The properties of the whole scan that are needed to judge the air in any one row."""

    contrast: float
    stripe_variance: float
    open_beam_known: bool
    angles: Floats  # in radians


@dataclass(frozen=True)
class Levels:
    """What the beam added to each view of the sampled rows, as (views, columns) or (views, 1).

    A row with air of its own is then levelled on that too, since the beam's profile may move.
    """

    shared: Array
    measure: _Measure

    def apply(self, row: Sinogram) -> Sinogram:
        values = row.values - self.shared
        own = _offsets_from_air(values, self.measure)
        return row.changed(values if own is None else values - own)


def fit(sample: Sample, ordered: bool = False) -> Finding:
    """Look for drift. If `ordered`, the lower end of each view is taken for air, flat or not."""
    contrast, rows = sample.contrast, [row.values for row in sample.rows]
    angles = np.radians(sample.geometry.view_angles())
    measure = _Measure(contrast, sample.stripe_variance, sample.open_beam_known, angles)
    found = [offsets for y in rows if (offsets := _offsets_from_air(y, measure)) is not None]
    # All rows share the beam, so faint offsets in only a few of them are chance.
    common = 2 * len(found) >= len(rows)
    serious = bool(found and np.abs(found).max() > NOTABLE * contrast)
    lower_ends = [_lower_end(y) for y in rows]
    # Rows that are all as high but only here and there flat are the object's.
    own_air = serious and np.median(lower_ends, axis=1).min() <= _LOW * contrast
    if common or own_air:
        levels = Levels(np.mean(found, axis=0) * common, measure)
        return Finding(Status.FOUND, _EVIDENCE, levels, serious)
    ends = np.min(lower_ends, axis=0)
    if ordered:
        return Finding(Status.FOUND, _EVIDENCE, Levels(ends[:, None], measure))
    if np.percentile(ends, 10) <= 2 * NOTABLE * contrast and any(map(find_air, rows)):
        return Finding()
    if (jumps := _sudden_changes(rows[0], angles)) is not None:
        text = "The beam's brightness jumps from view to view, which draws streaks."
        rest = "With no air in view, only the beam's sudden changes could be taken out."
        return Finding(Status.FOUND, text, Levels(jumps, measure), True, rest)
    if find_air(rows[0]):
        text = "The detector's ends are nearly flat above zero, as in a dim beam or a wide bath."
        return Finding(Status.SUSPECTED, text)
    return Finding(Status.UNCHECKED)


def _lower_end(sinogram: Array) -> Array:
    band = max(1, round(_BANDS[-1] * sinogram.shape[1]))
    return np.minimum(sinogram[:, :band].mean(axis=1), sinogram[:, -band:].mean(axis=1))


def _offsets_from_air(sinogram: Array, measure: _Measure) -> Array | None:
    """The drift's offset on each ray, or None if the air reads zero or there is no air."""
    air = find_air(sinogram)
    if air is None:
        return None
    contrast = max(measure.contrast, air.contrast)
    level, tilt = _air_levels(air, contrast, measure.stripe_variance)
    if not (level.any() or tilt):
        return None
    count, steady = sinogram.shape[1], float(np.percentile(level, 3))
    outermost = float(np.median(sinogram[:, [0, -1]], axis=0).min())
    if not np.ptp(level) and abs(outermost) < steady / 3 < 2 * NOTABLE * contrast:
        return None  # the object's edge reaches into the band, and the air beyond it reads zero
    needs_proof = measure.open_beam_known and steady > _HIGH * contrast
    # A level that changes by more than its steady part is no sample's, unless that is a plate.
    could_be_sample = steady > max(_LOW * contrast, float(np.ptp(level)) / 2)
    if could_be_sample and not _is_flat(sinogram - level[:, None], air, steady, needs_proof):
        return None
    if _is_plate(sinogram, level, measure.angles):
        return None
    across = (np.arange(count) - (count - 1) / 2) / (count - air.width)
    return (level[:, None] + tilt * across).astype(np.float32)


def _is_plate(sinogram: Array, level: Floats, angles: Floats) -> bool:
    """Whether the levels are those of a plate that is wider than the detector, which is flat too.

    Its path grows as 1 / cos of the angle. Once it is seen edge on, only it accounts for the sums.
    """
    if level.min() > 0 and np.ptp(level) > _SECANT * level.min():
        terms = harmonics(angles, [1])
        left = 1 / level - terms @ np.linalg.lstsq(terms, 1 / level)[0]
        if left.std() < _SECANT * np.std(1 / level):
            return True
    before, after = sinogram.mean(axis=1), sinogram.mean(axis=1) - level
    if np.mean(np.abs(level) < level.max() / 10) > 0.5:  # as under a table that a few views meet
        return bool(after.std() > before.std())
    return bool(after.std() > max(_MORE_UNEVEN * before.std(), _UNEVEN_SUMS * abs(after.mean())))


def _air_levels(air: Air, contrast: float, stripe_variance: float) -> tuple[Floats, float]:
    """Each view's air level, and the rise across the detector. Insignificant ones are zero."""
    both, seen = air.clear.all(axis=1), air.clear.any(axis=1)
    error, tilt = air.error, 0.0
    if both.sum() >= 8:  # blurred noise makes the ends differ more than white noise would
        error = max(error, robust_deviation(np.diff(air.levels[both])) / 2**0.5)
    error = max(error, _FAINTEST / 5 * contrast)
    least = max(error * max(0.5, 6 / seen.sum() ** 0.5), _FAINTEST * contrast)
    least = max(least, 2 * (stripe_variance / air.width) ** 0.5)
    if both.mean() >= _FEWEST_FOR_TILT:
        tilt = float(np.median(np.diff(air.levels[both])))
        # Where one end reads zero, the other is more likely the object's edge than a dim beam.
        tilt *= abs(tilt) > 2 * least and abs(np.median(air.levels[both], axis=0).min()) > least
    levels = air.levels - np.array([-tilt, tilt]) / 2
    # An object can only add to an end, so where the two differ, the lower one is the air.
    lower = np.where(air.clear, levels, np.inf).min(axis=1)
    agreed = both & (np.ptp(levels, axis=1) <= 4 * error)
    level = np.where(agreed, levels.mean(axis=1), lower)[seen]
    alike = np.ptp(levels, axis=1) < _ALIKE * contrast
    # Percentiles keep a few views that graze both ends from passing for drift. These two
    # lie 2.68 standard deviations apart.
    if (np.ptp(np.percentile(level, [5, 85])) / 2.68) ** 2 <= _VARYING * error**2:
        steady = np.median(level)
        level = np.full_like(level, steady * (abs(steady) > least))
    elif alike.mean() > _MOSTLY_ALIKE and np.cov(levels[alike].T)[0, 1] < _SHARED * level.var():
        # The beam changes both ends alike. What changes only one is a faint part of the object.
        steady = np.percentile(level, 15)
        level = np.full_like(level, steady * (abs(steady) > least))
    return np.interp(np.arange(len(levels)), np.flatnonzero(seen), level), tilt


def _is_flat(levelled: Floats, air: Air, level: float, needs_proof: bool) -> bool:
    """Whether the ends are flatter than those of a wide sample whose line integral is `level`.

    The widest band measures the slope best. A narrower one takes its place only where it is
    significantly flatter, because then the object's edge lies between the two.
    """
    count = levelled.shape[1]
    sides = zip((levelled, levelled[:, ::-1]), air.clear.T, strict=True)
    profiles = [
        np.median(side[clear], axis=0) for side, clear in sides if clear.mean() > _FEWEST_FOR_SLOPE
    ]
    profile = np.mean(profiles, axis=0)
    slope, error = np.inf, 0.0
    for width in sorted({max(4, round(share * count)) for share in _BANDS}, reverse=True):
        places = np.arange(width) - (width - 1) / 2
        outer = np.concatenate([np.diff(p[: max(width, 8)], n=2) for p in profiles])
        noise = robust_deviation(outer) / (6 * len(profiles)) ** 0.5
        own = profile[:width] @ places / (places @ places), noise / np.linalg.norm(places)
        if abs(own[0]) < _FLATTER * abs(slope) and abs(slope - own[0]) > _SIGMAS * own[1]:
            slope, error = own

    def slope_of_bath(fields: float) -> float:
        return level / (fields**2 - 1) / (count / 2)

    if abs(slope) <= max(_SIGMAS * error, slope_of_bath(_WIDEST_BATH)):
        return not needs_proof or slope + 2 * error < slope_of_bath(_USUAL_BATH)
    # Ends that slope upward belong to an empty container, or to a beam that is dimmer there.
    lowest = np.percentile(levelled, 25, axis=0) - max(p[:2].mean() for p in profiles)
    return slope < 0 and np.mean(lowest <= 0) > _OPEN_SHARE and -lowest.min() < _DEEPEST * level


def _sudden_changes(sinogram: Array, angles: Floats) -> Array | None:
    """The offset that all columns share, as (views, 1), or None if no jump in it proves drift."""
    views, count = sinogram.shape
    if views < 12 or count < 16:
        return None
    steps = np.diff(bin_columns(sinogram, count // 16), axis=0).astype(np.float64)
    sudden = steps - scipy.ndimage.median_filter(steps, (5, 1), mode="mirror")
    low, middle, high = np.percentile(sudden, [20, 50, 80], axis=1)
    scatter = np.maximum(high - low, np.median(high - low)) / 1.68
    if not (np.abs(middle) > _SUDDEN * scatter + _FAINTEST * sinogram.max()).any():
        return None
    level = np.cumsum(np.pad(np.median(steps, axis=1), (1, 0)))
    # What an oval or a square sample would give is left in.
    terms = harmonics(angles, [0, 2, 4])
    level -= terms @ np.linalg.lstsq(terms, level)[0]
    return level[:, None].astype(np.float32)
