"""Flat and dark correction, and the logarithm."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.geometry import Floats
from ctcli.imaging.volume import Array, Mask
from ctcli.io.measurement import Stack
from ctcli.measured.frames.blocks import quotients
from ctcli.measured.frames.defects import filled
from ctcli.measured.repairs.air import find_air

_EDGE = 0.02  # a share of the detector, at each end


def field_reader(
    field: Stack, name: str, data: Stack, by_projection: bool
) -> Callable[[int], Floats]:
    """A function that gives the mean frame of a flat or dark field for one detector row.

    The field's shape is checked at once, and its values are read when a row is asked for.
    """
    (planes, rows, count), slices = field.shape, data.shape[0]
    if (planes, count) == (1, 1):  # one column
        field, rows, count = Stack.of(field.read(0).T), 1, rows
    if count != data.shape[2]:
        raise InputError(
            f"{name}: it is {count} elements wide, and the scan is {data.shape[2]}. Pass the "
            "scan's own field."
        )

    def plane(index: int) -> Floats:
        return np.asarray(field.read(index), np.float64)

    @cache
    def mean_frame() -> Floats:
        each = progress.tracked(range(1, planes), "averaging a field's frames", planes - 1)
        return sum(map(plane, each), plane(0)) / planes

    if rows == slices > 1 and (by_projection or planes != slices):
        return lambda index: mean_frame()[index]
    if planes == slices:
        return cache(lambda index: plane(index).mean(axis=0))
    if planes == 1 or rows == 1:
        mean = cache(lambda: np.mean([plane(i).mean(axis=0) for i in range(planes)], axis=0))
        return lambda _: mean()
    raise InputError(
        f"{name}: its shape is {field.shape}, and the scan has {slices} slices. Pass the scan's "
        "own field."
    )


def is_transmission(values: Array) -> bool:
    """Whether intensities look already divided by the open beam, with no air to estimate it."""
    within = values.min() > 0 and np.percentile(values, 99.9) <= 1.05
    return bool(within and find_air(-np.log(values)) is None)


def edge_level(signal: Floats, alive: Mask | slice = slice(None)) -> float:
    """The counts at the brighter of a row's two edges."""
    rim, live = max(1, round(_EDGE * signal.shape[1])), signal[:, alive]
    return float(max(np.median(live[:, :rim]), np.median(live[:, -rim:])))


def line_integrals(signal: Floats, beam: Floats | None, dead: Mask, name: str) -> Array:
    """The line integrals -log(signal / beam). The dark field must be subtracted from both.

    Without a `beam`, the detector's edges give it. Dead elements take their neighbours' values.
    """
    alive = ~dead
    if beam is None and alive.any():
        beam = np.full(len(dead), edge_level(signal, alive))
    if beam is None or not ((beam[alive] > 0).all() and (signal.max(axis=0)[alive] > 0).any()):
        raise InputError(
            f"{name}: the open beam is no brighter than the dark field. Check --counts, --flat "
            "and --dark."
        )
    beam, integrals = np.where(dead, 1, beam), np.empty(signal.shape, np.float32)
    # A ray that no photon came through is at least as dark as the darkest one measured.
    darkest = signal.min(axis=0)
    if len(unlit := np.flatnonzero(alive & (darkest <= 0))):
        darkest[unlit] = np.where(signal[:, unlit] > 0, signal[:, unlit], np.inf).min(axis=0)
    least = (np.where(dead, 1, darkest) / beam).min()
    for views, transmission in quotients(signal, beam):
        if len(unlit) or dead.any():
            transmission[:, dead] = 1
            np.maximum(transmission, least, out=transmission)
        np.negative(np.log(transmission, out=transmission), out=integrals[views])
    return filled(integrals, dead)
