"""Flat and dark correction, and the logarithm."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.geometry import Floats
from ctcli.imaging.volume import Array, finite
from ctcli.io.measurement import Stack
from ctcli.measured.air import find_air

_DEAD = 0.02  # of the typical open beam: an element that gives less than this is dead
_EDGE = 0.02  # of the detector, at each end


def field_reader(
    field: Stack, name: str, data: Stack, by_projection: bool
) -> Callable[[int], Floats]:
    """A function that gives (detectors,), the mean of a flat or dark field's frames, by slice."""
    (planes, rows, count), slices = field.shape, data.shape[0]
    if (planes, count) == (1, 1):  # one column
        field, rows, count = Stack.of(field.read(0).T), 1, rows
    if count != data.shape[2]:
        raise InputError(
            f"{name}: it is {count} elements wide, and the scan is {data.shape[2]}. Pass the "
            "scan's own field."
        )

    def plane(index: int) -> Floats:
        return finite(field.read(index), name).astype(np.float64)

    if rows == slices > 1 and (by_projection or planes != slices):
        return (sum(map(plane, range(1, planes)), plane(0)) / planes).__getitem__
    if planes == slices:
        return lambda index: plane(index).mean(axis=0)
    if planes == 1 or rows == 1:
        mean = np.mean([plane(index).mean(axis=0) for index in range(planes)], axis=0)
        return lambda _: mean
    raise InputError(
        f"{name}: its shape is {field.shape}, and the scan has {slices} slices. Pass the scan's "
        "own field."
    )


def is_transmission(values: Array) -> bool:
    """Whether intensities are divided by the open beam already, and show no air that could be."""
    within = values.min() > 0 and np.percentile(values, 99.9) <= 1.05
    return bool(within and find_air(-np.log(values)) is None)


def line_integrals(counts: Array, flat: Floats | None, dark: Floats | None, name: str) -> Array:
    """-log((counts - dark) / (flat - dark)). Dead elements take their neighbours' values."""
    signal = counts - (0.0 if dark is None else dark.astype(np.float64))
    if flat is None:
        rim = max(1, round(_EDGE * counts.shape[1]))
        level = max(np.median(signal[:, :rim]), np.median(signal[:, -rim:]))
        beam = np.full(counts.shape[1], level)
    else:
        beam = flat - (0.0 if dark is None else dark)
    typical = float(np.percentile(beam, 75))
    alive = (beam > _DEAD * typical) & ~_silent(signal)
    if typical <= 0 or not (signal[:, alive] > 0).any():
        raise InputError(
            f"{name}: the open beam is no brighter than the dark field. Check --counts, --flat "
            "and --dark."
        )
    transmission = signal[:, alive] / beam[alive]
    # A ray that no photon came through is at least as dark as the darkest one measured.
    integrals = -np.log(transmission.clip(min=transmission[transmission > 0].min()))
    if not alive.all():
        elements = np.arange(len(alive))
        integrals = np.stack([np.interp(elements, elements[alive], view) for view in integrals])
    return integrals.astype(np.float32)


def _silent(signal: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Elements that show next to nothing in any view, while their neighbours do."""
    from scipy.ndimage import median_filter

    brightest = signal.max(axis=0)
    return brightest <= _DEAD * median_filter(brightest, 9, mode="mirror").clip(min=0)
