"""The evidence for gain errors in a mean view, as distinct from round objects on the axis."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ctcli.geometry import Floats, Geometry
from ctcli.imaging.noise import MEDIAN_DEVIATION
from ctcli.imaging.volume import Mask
from ctcli.measured.repairs.mean_view import WHITE_POWERS, Band, MeanView
from ctcli.projector.redundancy import COMPLETE_ARC, is_full_turn, scanned_arc

_FEWEST_AIR = 6  # columns, from which a variance can be estimated
_FEWEST_VALUES = 4  # a median needs this many independent values
_MEDIAN_SQUARE = MEDIAN_DEVIATION**2
# The values must exceed their errors by this factor, which allows for errors that are too low,
# plus so many standard errors of a median.
_ERROR_SLACK, _MEDIAN_SIGMAS = 1.2, 4.0
_CLEANER = 5.0  # times less power than in the object, which clean air has at most
# Of the object's columns: where more show round structure, aliasing may pass for gain errors.
_MOST_ROUND = {True: 0.3, False: 0.6}  # by whether the air can judge instead
_FINE = 0.01  # a share of the detector: over half a turn, detail this fine is symmetric
# Times more power, from each band to the next, than independent offsets have. It holds for 256
# elements, and a finer detector shows the same blur over more of them.
_MOST_BLUR = 4.0

_SIGMAS = 5.0  # standard errors, by which a single stripe must stand out
_SIGMAS_IF_KNOWN = 3.5  # the limit once the detector is known to have stripes
_FLANK = 3  # elements on each side of a stripe
_SMOOTH_FLANKS = 0.05  # of a stripe's height. A thin tube's edge leaves a step of 0.1 or more.
_ROUGH_FLANKS = 0.2  # the share that is allowed once the detector is known to have stripes
_MIRRORED = 0.3  # a share of a peak: a tube's other side has at least this, however it is sampled
_FLANK_SCATTER = 0.8  # a share of the elements' own scatter, which a parabola leaves of six of them


def are_proved(variances: Floats) -> bool:
    """Whether the air shows gain errors. Structure in the object alone may be its own layers."""
    return bool(variances[0, 0] > 0)


def is_complete(geometry: Geometry) -> bool:
    """Whether the arc is complete. On a shorter one, objects that are not round draw stripes."""
    return scanned_arc(geometry) >= COMPLETE_ARC


def gain_variances(views: list[MeanView]) -> Floats:
    """The gain errors' variance in air and in the object, as (bands, 2), pooled over the rows."""
    geometry = views[0].geometry
    complete = is_complete(geometry)
    air = np.concatenate([view.air for view in views])
    plain = ~np.concatenate([view.round_structure for view in views])
    shadow = np.tile(views[0].paired, len(views)) & ~air
    has_air = int(air.sum()) >= _FEWEST_AIR * len(views)
    round_share = int((shadow & ~plain).sum()) / max(int(shadow.sum()), 1)
    variances = np.zeros((len(WHITE_POWERS), 2))
    growth = _MOST_BLUR * max(1, geometry.detector_count / 256)
    for number in range(len(WHITE_POWERS)):
        bands = [view.bands[number] for view in views]
        in_air = in_object = 0.0
        if has_air:
            parts = [(band.values, band.error) for band in bands]
            clear = ~np.concatenate([view.near_outline(2**number) for view in views])
            in_air = _proved_variance(parts, air & plain & clear, 2**number)
        # The mean of a full turn is symmetric. That of less is so only in its fine detail.
        fine = 2**number <= max(1, _FINE * geometry.detector_count)
        symmetric = is_full_turn(geometry) or (fine and complete) or not (has_air or number)
        if symmetric and round_share <= _MOST_ROUND[has_air]:
            parts = [band.antisymmetric() for band in bands]
            in_object = _proved_variance(parts, shadow & plain, 2 ** (number + 1))
        if not (has_air and (in_air or number or _is_clean(bands, air, in_object))):
            in_air = in_object  # there is no air, or it is too noisy to contradict the object
        variances[number] = in_air, max(in_air, in_object)
        if number:
            white = variances[number - 1] * WHITE_POWERS[number] / WHITE_POWERS[number - 1]
            variances[number] = variances[number].clip(white, growth * white)
        elif not variances.any():  # broad detail alone is the object's
            break
    return variances


def _is_clean(bands: list[Band], air: Mask, variance: float) -> bool:
    """Whether the air surely has no stripes of this variance."""
    values = np.concatenate([band.values for band in bands])[air]
    return bool(np.median(values**2) < _MEDIAN_SQUARE * variance / _CLEANER)


def _proved_variance(parts: list[tuple[Floats, Floats]], where: Mask, run: int) -> float:
    """The variance that most values have beyond their errors, or 0 if chance explains it.

    `parts` are each row's values and errors. Only one value in each `run` is independent.
    """
    values, errors = (np.concatenate(part)[where] for part in zip(*parts, strict=True))
    squares, independent = values**2, len(values) / run
    if independent < _FEWEST_VALUES:
        return 0.0
    least = (_ERROR_SLACK + _MEDIAN_SIGMAS / independent**0.5) ** 2
    if np.median(squares / errors) < least * _MEDIAN_SQUARE:
        return 0.0
    trials = np.geomspace(1e-3, 8, 48) * np.percentile(squares, 75)
    typical = np.median(squares / (trials[:, None] + errors), axis=1)
    return float(trials[np.abs(typical - _MEDIAN_SQUARE).argmin()])


def single_stripes(view: MeanView, gain_variance: float = 0.0, known: bool = False) -> Floats:
    """The offsets of single elements that stand out of a smooth mean view, on one side only.

    The mean view may be less smooth beside them where the detector is `known` to have stripes.
    """
    band = view.bands[0]
    profile = np.pad(np.cumsum(np.cumsum(-4 * band.values)), (1, 0))[:-1]
    places = np.arange(-_FLANK, _FLANK + 1)
    terms, flanks = np.vander(places, 3), places != 0
    trend = terms @ np.linalg.pinv(terms[flanks])
    scatter = np.sqrt((gain_variance + band.error) / WHITE_POWERS[0])
    across = band.mirror(scipy.ndimage.maximum_filter1d(np.abs(band.values), 5)) * band.paired
    lopsided = across < _MIRRORED * np.abs(band.values) + 2 * np.sqrt(gain_variance)
    lopsided &= np.abs(np.arange(len(profile)) - band.center) > 1
    # The object's outline is no stripe, and nor is an edge whose mirror image cannot be seen.
    outline = ~view.clear_of_air(4) & scipy.ndimage.maximum_filter1d(~view.air, 3)
    tolerance = np.where(band.paired & ~outline & known, _ROUGH_FLANKS, _SMOOTH_FLANKS)
    offsets = np.zeros_like(profile)
    for _ in range(2):  # a strong stripe hides a weaker one beside it
        windows = sliding_window_view(profile - offsets, len(places))
        residuals = windows - windows[:, flanks] @ trend.T
        heights = np.pad(residuals[:, _FLANK], _FLANK)
        roughness = np.pad(np.sqrt(np.mean(residuals[:, flanks] ** 2, axis=1)), _FLANK)
        size = np.abs(heights)
        found = size > (_SIGMAS_IF_KNOWN if known else _SIGMAS) * scatter
        found &= roughness < tolerance * size + _FLANK_SCATTER * scatter * ~outline
        offsets += heights * (found & lopsided & (size == scipy.ndimage.maximum_filter1d(size, 3)))
    return offsets
