"""Hounsfield units, attenuation, and the names that files give to units."""

from typing import Any

WATER = 0.02  # per mm
AIR_HU = -1000.0

LABELS = {"hu": "HU", "mu": "1/mm"}  # as written into files
UNLABELLED = "hu or mu"  # the first release's NIfTI and TIFF files do not say which
PER_MM = {"mu": 1.0, "1/cm": 0.1, "1/m": 1e-3}  # attenuation's units, and their factors

_MILLIMETRES = {"m": 1e3, "meter": 1e3, "metre": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6}
_MILLIMETRES |= {"millimeter": 1.0, "millimetre": 1.0}
_MILLIMETRES |= dict.fromkeys(
    ("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-3
)


def millimetres(unit: str) -> float | None:
    """A unit of length in mm, or None for any other word."""
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"))


def stated(label: str, description: str = "") -> str | None:
    """The unit that a file's label means: `hu`, a key of `PER_MM`, or None for anything else."""
    word = label.lower().replace(" ", "")
    if word in ("hu", "hu_mod") or word.startswith("houn"):
        return "hu"
    for length, unit in (("mm", "mu"), ("cm", "1/cm"), ("m", "1/m")):
        if word in (f"1/{length}", f"/{length}", f"{length}-1", f"{length}^-1"):
            return unit
    return UNLABELLED if description.startswith("ctcli ") else None


def to_attenuation(hu: Any) -> Any:
    """HU as attenuation per mm. Anything below air, such as a scanner's padding, is air."""
    return WATER * (1 + hu.clip(min=AIR_HU) / 1000)


def to_hu(attenuation: Any, water: float = WATER) -> Any:
    """Attenuation per mm in HU. Takes arrays and tensors."""
    return 1000 * (attenuation / water - 1)
