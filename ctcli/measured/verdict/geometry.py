"""Checking the geometry, by comparing a pilot's residual with those of alternative geometries."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctcli.geometry import Geometry, Orbit
from ctcli.imaging.volume import Array
from ctcli.measured.calibration import center
from ctcli.measured.consistency import arc_factor
from ctcli.measured.pilot import Pilot
from ctcli.measured.repairs import truncation
from ctcli.measured.repairs.finding import Sinogram
from ctcli.measured.verdict.grades import percent
from ctcli.projector.redundancy import COMPLETE_ARC, coverage, scanned_arc

# Shares of the data. `python -m benchmarks.misfit` measures both sides of them.
NOTHING_FITS = 0.04
FITS_POORLY = 0.02
_WORTH_TRYING = 0.006  # from here on, the alternatives are tried
_WINS = 0.7  # an alternative must cut the residual to this share
_CONFIRMS = 0.85  # or to this share for the least-squares image, which absorbs more of a mistake
_CLOSER = 2.0  # the least-squares image leaves this many times less of a mistake than `tv`
_LEAST_GAIN = 0.005  # a share of the data, by which an alternative must fit better
_WRONG_CENTER, _DOUBTFUL_CENTER = 2.0, 0.7  # elements
_CENTER_STEP = 3  # elements, by which the centre is moved where the data suggest no other
_ROUND = 0.03  # a share of the data, by which the views of a round object differ at most
_DOUBTFUL_ARC = 0.015  # a share of the rotation
_FEWEST_FOR_ARC = 16  # views, or the moments' harmonics fit anything
_FAN_DISTANCE = 1.5  # fields, from the axis to a usual scanner's source
_ARC_FACTORS = (35 / 36, 36 / 35, 0.92, 1.08, 0.5, 2.0)
_CHECK_ARC = "Check --arc, or the list of angles."


@dataclass(frozen=True)
class GeometryCheck:
    """The result of checking a geometry. `text` gives the fault and advice, `grade` its severity.

    A check is `specific` if it names the mistake. Otherwise any flaw could be the cause.
    """

    unexplained: float = 0.0  # the share of the data that the pilot leaves beyond the noise
    grade: str = "good"
    text: str = ""
    specific: bool = False
    judged: bool = True

    @property
    def is_wrong(self) -> bool:
        return self.grade == "bad"


@dataclass(frozen=True)
class _Alternative:
    geometry: Geometry
    advice: str
    moves_center: bool


def check_geometry(row: Sinogram, geometry: Geometry, pilot: Pilot, is_cut: bool) -> GeometryCheck:
    """Judge a geometry on one slice. No grid is sure to hold an object that `is_cut`."""
    small = pilot.shrink(row.values)
    residual = pilot.residual(small)
    unexplained = pilot.unexplained(row.values, residual, row.variance)
    error = center.evident_error(row.values, geometry)
    own, data = np.linalg.norm(residual), np.linalg.norm(small)
    # A short arc leaves so much open that even a small residual may be a mistake's.
    short = scanned_arc(geometry) <= COMPLETE_ARC and own > _WORTH_TRYING * data
    if unexplained > _WORTH_TRYING or short or abs(error) >= _WRONG_CENTER:
        best = _best_alternative(small, pilot, error)
        if best.moves_center and abs(error) >= _WRONG_CENTER:
            return GeometryCheck(unexplained, "bad", _no_fit(best.advice), specific=True)
        if _wins(small, residual, pilot.residual(small, best.geometry), _WINS):
            stated, other = (pilot.residual(small, g, closest=True) for g in (None, best.geometry))
            if _wins(small, stated, other, _CONFIRMS):
                return GeometryCheck(unexplained, "bad", _no_fit(best.advice), specific=True)
    least = 0.0
    if unexplained > FITS_POORLY:
        least = pilot.unexplained(row.values, pilot.residual(small, closest=True), row.variance)
        least = min(unexplained, _CLOSER * least)
    if least > NOTHING_FITS and not is_cut:
        advice = "Check the centre, the angles and their direction, and the distances."
        return GeometryCheck(unexplained, "bad", _no_fit(advice))
    if text := _arc_advice(row.values, geometry):
        return GeometryCheck(unexplained, "doubtful", text, specific=True)
    if abs(error) >= _DOUBTFUL_CENTER:
        return GeometryCheck(unexplained, "doubtful", _center_advice(error), specific=True)
    if least > FITS_POORLY:
        text = (
            f"The views disagree, and no image explains {percent(least)} of them. Check the "
            "centre and the angles, and whether the object moved."
        )
        return GeometryCheck(unexplained, "doubtful", text)
    return GeometryCheck(unexplained)


def _no_fit(advice: str) -> str:
    return f"No image fits these data in this geometry. {advice}"


def _center_advice(error: float) -> str:
    return (
        f"The views put the rotation axis {abs(error):.1f} elements from where it was taken to be. "
        "Try --center auto."
    )


def _arc_advice(sinogram: Array, geometry: Geometry) -> str:
    judged = geometry.beam == "parallel" and geometry.views >= _FEWEST_FOR_ARC
    if not (judged and scanned_arc(geometry) >= COMPLETE_ARC):
        return ""
    if truncation.grazes(sinogram) or not truncation.sees_whole_object(sinogram, geometry):
        return ""
    factor = arc_factor(truncation.without_air(sinogram), geometry)
    if abs(factor - 1) < _DOUBTFUL_ARC:
        return ""
    change = f"{abs(factor - 1):.0%} {'longer' if factor > 1 else 'shorter'}"
    return f"The views fit far better with a rotation {change}. {_CHECK_ARC}"


def _wins(small: Array, own: Array, other: Array, share: float) -> bool:
    own_norm, other_norm, data = (float(np.linalg.norm(values)) for values in (own, other, small))
    gain = own_norm**2 - other_norm**2
    return other_norm < share * own_norm and gain > (share * _LEAST_GAIN * data) ** 2


def _best_alternative(small: Array, pilot: Pilot, error: float) -> _Alternative:
    """The alternative with the least residual. Arcs can mimic a moved centre, which is favoured."""

    def left(alternative: _Alternative) -> float:
        norm = float(np.linalg.norm(pilot.residual(small, alternative.geometry)))
        return norm * (_WINS if alternative.moves_center else 1)

    return min(_alternatives(small, pilot, error), key=left)


def _alternatives(small: Array, pilot: Pilot, error: float) -> Iterator[_Alternative]:
    """Yield the pilot's geometry with each common mistake undone, and the advice to give."""
    geometry = pilot.geometry
    guess = error / pilot.factor or center.likeliest_error(small, geometry)
    shifts = [guess] if error else [guess, *np.array([-1, 1]) * _CENTER_STEP / pilot.factor]
    moved = "They fit far better with the rotation axis moved. Try --center auto."
    for shift in filter(None, shifts):
        advice = _center_advice(error) if error else moved
        yield _Alternative(geometry.with_center(geometry.center + shift), advice, True)
    angles = geometry.view_angles()
    turn = coverage(angles)
    # A short arc fits too loosely for small changes to show. It may still be half of a half turn.
    factors = _ARC_FACTORS if turn.arc > COMPLETE_ARC else (2.0,) * (abs(turn.arc - 90) < 3)
    # Views that are all alike fit any rotation, and two turns in place of one only repeat views.
    is_round = np.sqrt(small.var(axis=0).sum()) < _ROUND * np.linalg.norm(small.mean(axis=0))
    factors = tuple(f for f in factors if f * turn.arc < 450 and not is_round)
    along = (angles - turn.start) % 360 if np.ptp(angles) < 360 and not turn.closed else angles
    for factor in (*factors, *(-1.0,) * (geometry.beam != "parallel")):
        turned = geometry.orbit.at(angles[0] + factor * (along - along[0]))
        change = "reversed" if factor < 0 else "longer" if factor > 1 else "shorter"
        advice = f"They fit far better with a {change} rotation. {_CHECK_ARC}"
        advice += " Negating either reverses it." * (factor < 0)
        yield _Alternative(geometry.with_parts(turned), advice, False)
    distance = _FAN_DISTANCE * geometry.field_width
    if geometry.beam == "parallel" and turn.arc > 200 and distance > geometry.image_radius:
        advice = "They fit far better as a fan beam. Describe the scanner with --geometry."
        for way in (1, -1):
            fan = Orbit(tuple((way * angles).tolist()), distance, distance)
            yield _Alternative(geometry.with_parts(fan), advice, False)
