"""Bringing images to HU from the unit that their file or their user states."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.imaging import units
from ctcli.imaging.volume import Volume, finite, spread_indices

_SAMPLED_SLICES = 5
_LARGEST_ATTENUATION = 20.0  # per mm or per cm; no CT image in HU stays inside ±20
_BACKGROUND_SHARE = 0.1


def in_hu(volume: Volume, given: str | None = None) -> Volume:
    """Convert images to HU from the file's own unit, or else from `given` (`hu` or `mu`).

    `hu+1024` stands for HU to which that number was added.
    If neither states a unit, the values must be plausible as HU.
    """
    unit = volume.unit
    if unit is None and given and given.startswith("hu+"):
        stored, offset = volume.source, float(given[3:])
        return replace(volume, source=lambda index: stored(index).astype(float) - offset, unit="hu")
    if unit is None or unit == units.UNLABELLED:
        values = _sample(volume)
        if unit is not None:
            unit = "mu" if _not_hu(values) and given != "hu" else "hu"
        elif given is None and (reason := _not_hu(values)):
            raise InputError(
                f"{volume.name}: {reason}, so they cannot be HU, where air is -1000. Pass "
                "--input-units mu if they are attenuation per mm, or hu+1024 if that was added to "
                "HU. Otherwise convert them to HU."
            )
        elif given == "mu" and has_air_in_hu(values):
            raise InputError(
                f"{volume.name}: its air is at -1000, so its values are HU and not attenuation. "
                "Leave out --input-units mu, or convert the file."
            )
        else:
            unit = given or "hu"
    if unit == "hu":
        return replace(volume, unit="hu")
    if unit not in units.PER_MM:
        raise InputError(
            f"{volume.name}: its values are in {unit}, which is neither HU nor attenuation. Pass "
            "the CT series in HU."
        )
    factor, source = units.PER_MM[unit], volume.source
    return replace(
        volume, source=lambda index: units.to_hu(source(index).astype(float) * factor), unit="hu"
    )


def has_air_in_hu(values: NDArray[Any]) -> bool:
    """Whether a good part of the values lie at -1000, as the air around an object does in HU."""
    is_air = (values > units.AIR_HU - 60) & (values < units.AIR_HU + 60)
    return bool(is_air.mean() > _BACKGROUND_SHARE)


def _sample(volume: Volume) -> NDArray[Any]:
    """A few slices in their stored type. A stream can show only its first."""
    indices = spread_indices(1 if volume.streamed else len(volume), _SAMPLED_SLICES).tolist()
    slices = [volume.source(index) for index in indices]
    for index, values in zip(indices, slices, strict=True):
        finite(values, f"{volume.name}, slice {index}")
    return np.stack(slices)


def _not_hu(values: NDArray[Any]) -> str | None:
    """The reason why these values cannot be HU, or None. Soft tissue with no air may be HU."""
    numbers = values.astype(np.float32)
    low, high = float(numbers.min()), float(numbers.max())
    span = f"its values run from {low:.4g} to {high:.4g}"
    if low == high:
        return None
    if max(-low, high) < _LARGEST_ATTENUATION or values.dtype.kind in "ub":
        return span
    if low == 0 and np.mean(numbers <= 0.01 * high) > _BACKGROUND_SHARE:
        return f"{span} with the background at 0"
    return None
