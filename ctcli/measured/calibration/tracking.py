"""First guesses at each view's shifts, and the part of any shifts that the data cannot show."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy

from ctcli.geometry import Floats, Geometry
from ctcli.geometry.orbit import unwrapped
from ctcli.measured.calibration.miniature import Miniature
from ctcli.projector.redundancy import COMPLETE_ARC, coverage

_SIGMAS = 4.0


def without_motion(shifts: Floats, geometry: Geometry, keeps_centre: bool = False) -> Floats:
    """The shifts less those that moving the object would give, which no data can show.

    On half a turn, an axis that is off centre looks much like a moved object. With `keeps_centre`,
    one that clearly stands out from the views' own shifts is not taken for that.
    """
    views, heights = geometry.placed_views(), geometry.view_heights()
    middles = np.outer(np.zeros(len(views)) if heights is None else heights, [0, 0, 1])
    points = middles[:, None] + geometry.ray_spacing * np.vstack([np.zeros(3), np.eye(3)])
    places = np.stack(views.locate(points - views.source[:, None])[::-1], axis=1)
    moves = np.nan_to_num(places[..., 1:] - places[..., :1]).reshape(-1, 3)
    rest, centre = (
        values - moves @ np.linalg.lstsq(moves, values, rcond=1e-4)[0]
        for values in (shifts.ravel(), np.tile([1.0, 0], len(views)))
    )
    offset = rest @ centre / (centre @ centre + 1e-30)
    chance = np.std((rest - offset * centre)[::2]) / np.linalg.norm(centre).clip(min=1e-30)
    is_complete = coverage(geometry.view_angles()).arc >= COMPLETE_ARC
    if keeps_centre and is_complete and abs(offset) > _SIGMAS * chance:
        rest += offset * (np.tile([1.0, 0], len(views)) - centre)
    return np.asarray(rest).reshape(-1, 2)


def tracked(level: Miniature, geometry: Geometry) -> Iterator[Floats]:
    """The shifts by which each view best matches the one before, for a stage that drifts far."""
    if geometry.is_helix or geometry.views < 3:
        return
    angles = geometry.view_angles()
    order = np.argsort(unwrapped(angles), kind="stable")
    shape = level.values.shape[0], level.values.shape[2]
    stated = np.array(geometry.shifts or np.zeros((1, 2)))
    padded = 2 * shape[0], 2 * shape[1]

    def spectrum(view: int) -> np.ndarray:
        smooth = scipy.ndimage.gaussian_filter(level.values[:, view], 1, mode="nearest")
        slopes = [np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) for axis in (0, 1)]
        return np.fft.rfft2(slopes, padded)

    shifts, before = np.zeros((geometry.views, 2)), spectrum(order[0])
    for last, view in pairwise(order):
        now = spectrum(view)
        match = np.fft.irfft2((now * before.conj()).sum(axis=0), padded)
        shifts[view], before = shifts[last] + _peak(match)[::-1], now
    shifts *= level.factor, min(level.factor, geometry.detector_rows)
    shifts -= stated
    yield (without_motion(shifts - shifts.mean(axis=0), geometry))
    # A narrow object is best put on the axis, where any error in that does the least harm.
    profiles = level.values.clip(min=0).sum(axis=0)
    middles = (
        profiles @ np.arange(shape[1]) / profiles.sum(axis=1).clip(min=1e-30) + 0.5
    ) * level.factor - 0.5
    centred = middles - geometry.center - stated[:, 0]
    yield (without_motion(np.column_stack([centred, shifts[:, 1] - shifts[:, 1].mean()]), geometry))


def _peak(match: Floats) -> Floats:
    """The place of a periodic array's largest value, between its elements and nearest to zero."""
    index = np.unravel_index(match.argmax(), match.shape)
    places = []
    for axis, size in enumerate(match.shape):
        low, top, high = (np.roll(match, -step, axis)[index] for step in (-1, 0, 1))
        between = (high - low) / max(2 * (2 * top - low - high), 1e-30)
        places.append((index[axis] + size // 2) % size - size // 2 + between)
    return np.array(places)
