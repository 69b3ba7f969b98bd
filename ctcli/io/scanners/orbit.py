"""Orbits that a vendor's file names without describing them in a way that is known."""

import math

# Degrees. Laminography leans by tens, and a stage that was meant to be upright by far less.
_MOST_LEAN = 1.0
# Degrees. The tilt in the detector's plane is checked against the data up to here.
_MOST_ROLL = 5.0


def refusal(setting: str, orbit: str) -> str:
    """The message that refuses an orbit. `setting` quotes the file."""
    return (
        f"{setting} describes {orbit}, and ctcli does not know how this format places it. Pass "
        "the projections with a geometry file that states the orbit."
    )


def leaning(key: str, degrees: float) -> str:
    """The refusal of an axis that leans toward the source, or ''."""
    orbit = "a rotation axis that leans toward the source, as in laminography"
    return refusal(f"{key}={degrees:g}", orbit) if abs(degrees) > _MOST_LEAN else ""


def rolled(key: str, degrees: float) -> str:
    """The refusal of an axis that is turned far in the detector's plane, or ''."""
    orbit = f"a rotation axis that is rolled by over {_MOST_ROLL:g} degrees on the detector"
    return refusal(f"{key}={degrees:g}", orbit) if abs(degrees) > _MOST_ROLL else ""


def slight_lean(key: str, degrees: float, columns: int) -> tuple[str, ...]:
    """A caution where a lean that is not refused moves the field's rim by over half a row."""
    rows = columns / 2 * abs(math.sin(math.radians(degrees)))
    if abs(degrees) > _MOST_LEAN or rows <= 0.5:
        return ()
    return (
        f"{key}={degrees:g} is solved as an upright axis, which misplaces the field's rim by up "
        f"to {rows:.1f} detector rows.",
    )
