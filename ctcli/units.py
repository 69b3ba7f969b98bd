"""Hounsfield units and attenuation."""

from typing import Any

WATER = 0.02  # per mm
AIR_HU = -1000.0


def to_attenuation(hu: Any) -> Any:
    """Anything below air, such as a scanner's padding, is air. Takes arrays and tensors."""
    return WATER * (1 + hu.clip(min=AIR_HU) / 1000)


def to_hu(attenuation: Any) -> Any:
    return 1000 * (attenuation / WATER - 1)
