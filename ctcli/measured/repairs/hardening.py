"""Beam hardening: long paths through the object attenuate less than their length says.

The line integrals are straightened by a parabola (Herman, 1979), whose curvature is the one that
makes the views consistent (Mou and others, 2006). A dense rim cups an image just as hardening
does, but its views are consistent. So the evidence is views whose sums disagree as their path
lengths predict. A round object has none, and its cupping can only be suspected.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ctcli.geometry import Floats
from ctcli.imaging.volume import Array
from ctcli.measured.consistency import Consistency
from ctcli.measured.pilot import Sketch
from ctcli.measured.repairs import truncation
from ctcli.measured.repairs.finding import Finding, Sample, Sinogram, Status

# A strength is the share that the correction adds to the longest path.
_WEAKEST, _STRONGEST = 0.015, 3.0  # less does not show, and more is no X-ray tube's
_SERIOUS = 0.05  # this strength cups water by tens of HU
_HINT_SIGMAS = 2.5  # standard errors, from which a curvature is suspected
_SIGMAS = 6.0  # standard errors, by which the curvature must differ from zero
_EXPLAINED = 0.5  # the curvature must explain this share of the inconsistency's power
_REAL_DETECTOR = 0.005  # of the sums, by which a flawed detector's views disagree for other reasons
_UNMISTAKABLE = 0.85  # the share that it must account for if they disagree by less than that
_ROUND = 0.002  # a share of the sums: an object whose paths differ less between views is round
_FEW_VIEWS = 0.1  # the share of the views that the evidence must do without
_FEWEST_SPARE = 8  # degrees of freedom that the views must have beyond the conditions
_INDEPENDENT_VIEWS = 40  # the residuals of more views than this are taken to be correlated
_PILOT_MISFIT = 0.009  # a share of the data, or three times what a pilot leaves of a flawless scan
_PILOT_GAIN = 0.75  # the correction must cut the pilot's residual to this share
_TRIAL = 0.3  # the strength that is tried on the pilot
_CUPPED = 0.45  # a share of the variance in an even material that the curvature must account for
_FEWEST_PIXELS = 30  # a regression needs this many pixels of that material
_EVEN = 0.25  # of the main material's value: pixels this close to it belong to that material
_EVIDENCE = "The beam hardens, which draws cupping and dark bands."


@dataclass(frozen=True)
class Parabola:
    """The correction p → p + curvature × p², which leaves short paths as they are."""

    curvature: float

    def apply(self, row: Sinogram) -> Sinogram:
        gain = self.curvature * row.values.clip(min=0)
        return row.changed(row.values * (1 + gain), row.variance * (1 + 2 * gain) ** 2)


@dataclass(frozen=True)
class Estimate:
    """A strength, its standard error, and the share of the evidence's power that it explains.

    The evidence is `slight` if a real detector's other errors could be as large.
    """

    strength: float = 0.0
    error: float = math.inf
    explained: float = 0.0
    slight: bool = False

    @property
    def is_proved(self) -> bool:
        plausible = max(_WEAKEST, _SIGMAS * self.error) < self.strength < _STRONGEST
        return plausible and self.explained > _EXPLAINED and not self.slight

    @property
    def is_ruled_out(self) -> bool:
        return abs(self.strength) + 3 * self.error < _SERIOUS


def fit(sample: Sample, sketch: Sketch, ordered: bool = False) -> Finding:
    """Look for hardening. If `ordered` without proof, the image's main material is made even."""
    y = sample.rows[0].values
    views = from_views(sample)
    if views.is_ruled_out and not (views.is_proved or ordered):
        return Finding()
    if strength := views.strength if views.is_proved else _from_pilot(sample, sketch):
        correction = Parabola(strength / _longest(y))
        return Finding(Status.FOUND, _EVIDENCE, correction, strength > _SERIOUS)
    image = _from_cupping(sketch, _longest(y))
    if ordered:
        strength = min(max(image.strength or views.strength, 0), _STRONGEST)
        return Finding(Status.FOUND, _EVIDENCE, Parabola(strength / _longest(y)))
    hinted = views.strength > max(_SERIOUS, _HINT_SIGMAS * views.error)
    cupped = image.strength > 2 * _WEAKEST and image.explained > _CUPPED
    if hinted or cupped:
        text = "Long paths read low, as they do when the beam hardens or the rim is denser."
        strong = views.strength > 2 * _SERIOUS and not views.slight
        return Finding(Status.SUSPECTED, text, serious=cupped or strong)
    return Finding(Status.UNCHECKED)


def _longest(sinogram: Floats) -> float:
    return max(float(np.percentile(sinogram.max(axis=1), 90)), 1e-30)


def from_views(sample: Sample) -> Estimate:
    """Estimate the hardening strength that makes the views' sums most consistent."""
    y, geometry = sample.rows[0].values.astype(np.float64), sample.geometry
    if not (sample.exact and truncation.sees_whole_object(sample.rows[0].values, geometry)):
        return Estimate()
    conditions = Consistency(geometry)
    # Smoothed, or a ray's own noise and its chance hit on an edge would count in both terms.
    squares = scipy.ndimage.uniform_filter1d(y, 3).clip(min=0) * y / _longest(y)
    linear, quadratic = conditions.residuals(np.stack([y, squares]))[:, 0]
    mass = conditions.mass(y)
    if conditions.freedom < _FEWEST_SPARE or quadratic.std() < _ROUND * mass:
        return Estimate()
    independent, spread = min(conditions.freedom / 2, _INDEPENDENT_VIEWS), linear.std()
    # A view with sharp edges has a less certain sum.
    sharpness = np.sum(np.diff(y, n=2) ** 2, axis=1)
    weights = 1 / (sharpness + np.median(sharpness) + 1e-30)
    centred = (v - np.average(v, weights=weights) for v in (linear, quadratic))
    linear, quadratic = (v * weights**0.5 for v in centred)
    whole = _regression(linear, quadratic, independent)
    # An edge that lies along a ray is sampled badly, so a few views must not carry the evidence.
    usual = np.argsort(linear * quadratic)[math.ceil(_FEW_VIEWS * len(quadratic)) :]
    linear, quadratic = (v[usual] - v[usual].mean() for v in (linear, quadratic))
    rest = _regression(linear, quadratic, independent)
    if not rest.strength > max(whole.strength / 2, _SIGMAS / 2 * rest.error) and whole.is_proved:
        return replace(whole, error=max(whole.error, whole.strength / 2))
    small = spread < _REAL_DETECTOR * mass and whole.explained < _UNMISTAKABLE
    return replace(whole, slight=bool(small and sample.stripe_variance))


def behind(sample: Sample, part: Floats) -> Estimate:
    """Estimate the hardening behind one dense part alone, whose own line integrals are given.

    A few views may carry the evidence here, as those do in which two implants line up.
    """
    y, geometry = sample.rows[0].values.astype(np.float64), sample.geometry
    conditions = Consistency(geometry)
    is_whole = sample.exact and truncation.sees_whole_object(sample.rows[0].values, geometry)
    if not is_whole or conditions.freedom < _FEWEST_SPARE:
        return Estimate()
    body = scipy.ndimage.uniform_filter1d(y - part, 9, axis=1).clip(min=0)
    product = part * (part + body) / _longest(part + body)
    linear, quadratic = conditions.residuals(np.stack([y, product]))[:, 0]
    return _regression(linear, quadratic, min(conditions.freedom / 2, _INDEPENDENT_VIEWS))


def _regression(linear: Floats, quadratic: Floats, independent: float) -> Estimate:
    """Fit the multiple of `quadratic` whose addition minimises the norm of `linear`."""
    power, total = float(quadratic @ quadratic) + 1e-60, float(linear @ linear) + 1e-60
    strength = -float(linear @ quadratic) / power
    left = float(np.sum((linear + strength * quadratic) ** 2))
    return Estimate(strength, math.sqrt(left / power / independent), 1 - left / total)


def _from_pilot(sample: Sample, sketch: Sketch) -> float:
    """The strength under which a pilot image fits far better, or 0.

    It serves where the sums cannot, as on an offset detector. A round object fits under any
    curvature, so the misfit must be far over the pilot's own error, and the closest image must
    confirm the gain.
    """
    row, pilot = sample.rows[0], sketch.pilot
    if not (sample.exact and sketch.is_faithful and truncation.stands_out(row.values)):
        return 0.0

    # The residual is not normalised, because then stretching a dense part always seems to help.
    def left(strength: float, closest: bool = False) -> Array:
        small = pilot.shrink(Parabola(strength / _longest(row.values)).apply(row).values)
        return pilot.residual(small, closest=closest)

    before = left(0.0)
    if pilot.unexplained(row.values, before, row.variance) < _PILOT_MISFIT:
        return 0.0
    change = left(_TRIAL) - before
    strength = -_TRIAL * float((before * change).sum() / max((change * change).sum(), 1e-30))
    if not _SERIOUS < strength < _STRONGEST:
        return 0.0
    confirmed = (
        np.linalg.norm(left(strength, closest)) < _PILOT_GAIN * np.linalg.norm(left(0.0, closest))
        for closest in (False, True)
    )
    return strength if all(confirmed) else 0.0


def _from_cupping(sketch: Sketch, longest: float) -> Estimate:
    """The strength that makes the main material most even (Kachelrieß and others, 2006)."""
    if not sketch.is_faithful:
        return Estimate()
    image, quadratic = sketch.image, sketch.of_squares / longest
    even = np.abs(image - sketch.material) < _EVEN * sketch.material
    even = scipy.ndimage.binary_erosion(even & sketch.field, iterations=2)
    if even.sum() < _FEWEST_PIXELS:
        return Estimate()
    linear, quadratic = (values[even] - values[even].mean() for values in (image, quadratic))
    return _regression(linear, quadratic, len(linear))
