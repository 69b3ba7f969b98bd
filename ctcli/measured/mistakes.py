"""Whether the geometry is wrong: by what a pilot leaves, and by rivals that leave less."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ctcli.geometry import Geometry
from ctcli.measured import center
from ctcli.measured.pilot import Pilot
from ctcli.measured.repair import Sinogram
from ctcli.projector.redundancy import coverage

# Shares of the data. `python -m benchmarks.misfit` measures both sides of them.
NOTHING_FITS = 0.04
FITS_POORLY = 0.02
_WORTH_A_RIVAL = 0.006
_RIVAL_WINS = 0.7  # of the residual
_CENTER_ERROR = 2.0  # elements
_HALF_TURN = 170.0  # degrees, or more
_ARC_FACTORS = (35 / 36, 36 / 35, 0.5, 2.0)


@dataclass(frozen=True)
class GeometryCheck:
    """`advice` is set where the geometry is wrong, and says what to try."""

    unexplained: float  # the share of the data that the pilot leaves beyond the noise
    advice: str | None = None


def check_geometry(sinogram: Sinogram, geometry: Geometry, pilot: Pilot) -> GeometryCheck:
    """Judge a geometry on one slice."""
    small = pilot.shrink(sinogram.values)
    residual = pilot.solve(small[None])[1][0]
    unexplained = pilot.unexplained(small, residual, sinogram.variance)
    found = center.contradiction(sinogram.values, geometry)
    if found is not None and abs(found - geometry.center) >= _CENTER_ERROR:
        return GeometryCheck(
            unexplained,
            f"Opposite rays put the rotation axis {abs(found - geometry.center):.1f} elements from "
            "where it was taken to be. Try --center auto.",
        )
    own, data = np.linalg.norm(residual), np.linalg.norm(small)
    short = coverage(geometry.view_angles()).arc <= _HALF_TURN
    if unexplained > _WORTH_A_RIVAL or (short and own > _WORTH_A_RIVAL * data):
        left, advice = min(
            (float(np.linalg.norm(pilot.solve(small[None], rival)[1])), advice)
            for rival, advice in _rivals(pilot)
        )
        if left < _RIVAL_WINS * own and own**2 - left**2 > (0.8 * _WORTH_A_RIVAL * data) ** 2:
            return GeometryCheck(unexplained, advice)
    if unexplained > NOTHING_FITS:
        return GeometryCheck(
            unexplained, "Check the centre, the angles and their direction, and the distances."
        )
    return GeometryCheck(unexplained)


def _rivals(pilot: Pilot) -> Iterator[tuple[Geometry, str]]:
    """The pilot's geometry with each common mistake undone, and how to say so."""
    geometry = pilot.geometry
    for shift in (-3, 3):
        offset = geometry.detector_offset + shift / pilot.factor
        yield (
            geometry.model_copy(update={"detector_offset": offset}),
            "They fit far better with the rotation axis moved. Try --center auto.",
        )
    angles = geometry.view_angles()
    arc = coverage(angles).arc
    # A short arc fits too loosely for small changes to show. It may still be half of a half turn.
    factors = _ARC_FACTORS if arc > _HALF_TURN else (2.0,) * (abs(arc - 90) < 3)
    for factor in (*factors, *(-1.0,) * (geometry.beam != "parallel")):
        turned = angles[0] + factor * ((angles - angles[0] + 1e-6) % 360)
        change = "reversed" if factor < 0 else "longer" if factor > 1 else "shorter"
        yield (
            geometry.model_copy(update={"angles": tuple(turned.tolist())}),
            f"They fit far better with a {change} rotation. Check --arc, or the list of angles.",
        )
