"""Display windows, as (lowest, highest) in HU."""

import math

from ctcli.base.errors import InputError

Window = tuple[float, float]

NAMED: dict[str, Window] = {
    "soft": (-160, 240),
    "liver": (-20, 140),
    "brain": (0, 80),
    "lung": (-1350, 150),
    "bone": (-500, 1300),
}


def parse(text: str, flag: str = "--window") -> Window:
    """A window from its name, or from LOW,HIGH."""
    if text.lower() in NAMED:
        return NAMED[text.lower()]
    try:
        low, high = map(float, text.replace(":", ",").split(","))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"{flag} {text}: expected LOW,HIGH such as -160,240, or one of {', '.join(NAMED)}."
        )
    return low, high
