"""Rings: an element whose gain is wrong adds the same offset to every view.

The offsets are read from the mean view, as in Boin and Haibel (2006), but in bands of detail, each
with a Wiener filter. Anything round on the axis stands still from view to view too. It is symmetric
about the centre and leaves the air alone, while gain errors do neither. So the evidence is the air
and the antisymmetric part of the mean view, and those also give the filter its strength.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctcli.geometry import Floats, Geometry
from ctcli.imaging.volume import Array
from ctcli.measured.repairs.finding import NOTABLE, Finding, Sample, Sinogram, Status
from ctcli.measured.repairs.gain_errors import (
    are_proved,
    gain_variances,
    is_complete,
    single_stripes,
)
from ctcli.measured.repairs.mean_view import WHITE_POWERS, Band, MeanView

_FEWEST_VIEWS, _FEWEST_COLUMNS = 8, 16  # for a mean view with an error and a mirror image
_FEWEST_ON_A_SHORT_ARC = 3  # stripes: one or two may be wires at the turning point of their trace
_FEWEST_CIRCLES = 5  # edges in the mean view that look like rings. A plain tube has four.
_SERIOUS = NOTABLE / 5  # of the contrast, since the ramp filter magnifies one element's offset
_HEAVY_TAILS = 1.5  # times the variance that the median gives, since a few elements are far off
_WORSE_ROW = 4.0  # times the usual variance: such a row is filtered by its own
# Times its variance, which a Gaussian's local energy seldom exceeds on both sides, or on one.
_ON_BOTH_SIDES, _ON_ONE_SIDE = 2.0, 5.0
_BROADEST_ORDERED = 4  # the scale up to which an order removes detail. Broader is the shape.
_LEFTOVER = 0.27  # of the broad stripes' variance. More flattens real structure near the axis.
_MOST_ALLOWED = 0.008  # a share of the contrast. A larger allowance fades a round object.
_MOST_HIDDEN = 0.3  # of the gain errors' power, which may stay in without a word to the user
_LEFT_IN = 0.02  # a share of the contrast: stripes that are left this strong spoil the image


@dataclass(frozen=True)
class Stripes:
    """Each element's offset in one row, and the variance of what is left of it."""

    offsets: Array
    variance: Array
    hidden: float  # the share of the gain errors' power that the object's structure hides


@dataclass(frozen=True)
class Gains:
    """The variance of the gain errors in each band, as (bands, 2): in the air and in the object."""

    variances: Floats
    geometry: Geometry
    contrast: float
    ordered: bool = False

    def apply(self, row: Sinogram) -> Sinogram:
        stripes = self.stripes(MeanView(row, self.geometry))
        corrected = replace(row, values=row.values - stripes.offsets)
        # What the filter could not take out goes on counting as noise. On a short arc that is much.
        if not is_complete(self.geometry):
            return row.changed(corrected.values)
        return corrected.changed(corrected.values, corrected.variance + stripes.variance)

    @property
    def white_variance(self) -> float:
        """The variance of independent offsets that are as strong as these over a few elements."""
        return float(self.variances[2, 0] / WHITE_POWERS[2])

    @property
    def leftover_variance(self) -> float:
        """The variance of the stripes that a solver should allow for after this correction.

        Gain errors that grow stronger from band to band go on past the broadest band. On a short
        arc, most of the object stands as still as they do, and allowing for them would fade it.
        """
        fine, *_, broad, _ = self.variances[:, 1] / WHITE_POWERS
        variance = np.clip(_LEFTOVER * (broad - fine), 0, (_MOST_ALLOWED * self.contrast) ** 2)
        return float(variance) if is_complete(self.geometry) else 0.0

    def stripes(self, view: MeanView) -> Stripes:
        """Estimate the stripes in one row from its mean view."""
        own = gain_variances([view])
        worse = are_proved(own) and own[0, 1] > _WORSE_ROW * self.variances[0, 1]
        variances = own if worse else self.variances
        single = single_stripes(view, variances[0].max(), known=True)
        offsets, left, hidden = single.copy(), np.zeros_like(single), []
        for band, (in_air, in_object) in zip(view.without(single), variances, strict=True):
            usual = np.where(view.air, in_air, in_object)
            gains = _HEAVY_TAILS * usual
            structure = _object_power(band, gains)
            structure = np.maximum(structure, band.energy * view.near_outline(band.scale))
            if self.ordered and band.scale <= _BROADEST_ORDERED:
                inside = view.clear_of_air(2 * band.scale + 4)
                gains, structure = np.maximum(gains, band.energy * inside), structure * ~inside
            total = gains + structure + band.error
            offsets += band.values * gains / total
            left += usual * (1 - gains / total)
            hidden.append((structure / total)[~view.air].sum() / max((~view.air).sum(), 1))
        share = float(np.mean(hidden[:3]))
        return Stripes(offsets.astype(np.float32), left.astype(np.float32), share)


def fit(sample: Sample, ordered: bool = False) -> Finding:
    """Look for gain errors. If `ordered`, all fine detail that stands still is taken for them."""
    geometry, contrast = sample.geometry, sample.contrast
    if geometry.views < _FEWEST_VIEWS or geometry.detector_count < _FEWEST_COLUMNS:
        return Finding(Status.UNCHECKED)
    views = [MeanView(row, geometry) for row in sample.rows]
    variances = gain_variances(views)
    proved = are_proved(variances) or any(are_proved(gain_variances([v])) for v in views[1:])
    singles = max(int(single_stripes(view).astype(bool).sum()) for view in views)
    proved |= singles >= (1 if is_complete(geometry) else _FEWEST_ON_A_SHORT_ARC)
    if not (proved or ordered):
        lopsided = bool(variances[0, 1] > (_SERIOUS * contrast) ** 2)
        circles = (view.circles(NOTABLE * contrast) for view in views)
        if singles or lopsided or max(circles) >= _FEWEST_CIRCLES:
            text = "Fine detail stands still from view to view, as rings and round layers both do."
            return Finding(Status.SUSPECTED, text, serious=lopsided)
        return Finding()
    gains = Gains(variances * (ordered or are_proved(variances)), geometry, contrast, ordered)
    stripes = [gains.stripes(view) for view in views]
    serious = bool(max(np.abs(found.offsets).max() for found in stripes) > _SERIOUS * contrast)
    if not (ordered or any(found.offsets.any() for found in stripes)):
        return Finding()
    remainder = ""
    # The noise of one flat frame leaves stripes as weak as one ray's noise, which hardly show.
    shows = serious and stripes[0].variance.mean() > sample.rows[0].variance.mean()
    if shows and gains.variances.any() and stripes[0].hidden > _MOST_HIDDEN:
        remainder = "Some rings cannot be told from the object's round structure, and are left in."
    elif np.sqrt(stripes[0].variance.mean()) > _LEFT_IN * contrast:
        remainder = "The rings are strong beside the object, and only partly taken out."
    text = "Some of the detector's elements are off, which draws rings."
    return Finding(Status.FOUND, text, gains, serious, remainder)


def _object_power(band: Band, gains: Floats) -> Floats:
    """The power of the object's own structure in a band, at each element."""
    usual = gains + band.error
    both_sides = np.minimum(band.energy, band.mirrored_energy) - _ON_BOTH_SIDES * usual
    one_side = band.energy - _ON_ONE_SIDE * usual
    return np.maximum.reduce([both_sides, one_side, band.symmetric_power(usual), 0 * usual])


def remove_rings(sinogram: Array) -> Array:
    """Subtract from each element the offset that it shows in most views, and ask for no proof.

    The median over views of the second difference along the detector is taken for the stripes'.
    The offsets are the smallest that explain it. A cylinder on the axis has its edge softened too.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    widest = 3.0  # elements: broader structure is taken to be the object's
    count = sinogram.shape[1]
    if count < 3:
        return sinogram
    curvature = np.median(np.diff(sinogram, n=2), axis=0).astype(np.float64)
    second = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(count - 2, count))
    system = (second.T @ second + sparse.identity(count) / widest**4).tocsc()
    return (sinogram - spsolve(system, second.T @ curvature)).astype(np.float32)
