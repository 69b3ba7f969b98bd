"""Display windows, as (lowest, highest). The named ones are in HU."""

import math

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.imaging.units import WATER, to_hu

Window = tuple[float, float]

NAMED: dict[str, Window] = {
    "soft": (-160, 240),
    "liver": (-20, 140),
    "brain": (0, 80),
    "lung": (-1350, 150),
    "bone": (-500, 1300),
}

_DENSER_THAN_LUNG = -500  # HU
_SOFT_TISSUE = (-200, 200)  # HU, from fat to enhanced organs
_TISSUE_SHARE = 0.35  # at least this much of what is denser than lung is soft tissue in a patient
_BODY_SHARE = 0.02  # at least this much of a patient's picture is soft tissue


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


def chosen(values: NDArray[np.floating], units: str, may_be_patient: bool = True) -> Window:
    """The window for some values in `hu` or `mu`, in their unit.

    A patient has the window for soft tissue. Any other object is shown from air to its densest
    parts, whatever their density.
    """
    values = values.astype(np.float64)
    attenuation = values if units == "mu" else WATER * (1 + values / 1000)
    if may_be_patient and _is_patient(to_hu(attenuation)):
        low, high = NAMED["soft"]
        return (low, high) if units == "hu" else (WATER * (1 + low / 1e3), WATER * (1 + high / 1e3))
    # Air is left out, or a small object would be among the few values that may turn white.
    size = np.abs(attenuation)
    low, high = np.percentile(attenuation[size >= min(size.mean(), size.max())], (0.5, 99.5))
    if high > -low:  # the negative values are noise and streaks
        low = 0
    high = max(high, 0) + 0.05 * (high - low) if high > low or low < 0 else WATER
    return (float(low), float(high)) if units == "mu" else (float(to_hu(low)), float(to_hu(high)))


def _is_patient(hu: NDArray[np.floating]) -> bool:
    soft = np.mean((hu > _SOFT_TISSUE[0]) & (hu < _SOFT_TISSUE[1]))
    return bool(soft > max(_BODY_SHARE, _TISSUE_SHARE * np.mean(hu > _DENSER_THAN_LUNG)))
