"""Sorting a helix's fans into views whose rays are parallel when seen from above."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ctcli.geometry import Axis, Floats, Geometry, Views
from ctcli.geometry.orbit import unwrapped
from ctcli.geometry.views import length
from ctcli.projector.redundancy import coverage
from ctcli.projector.taps import Taps

_JUMP = 3.0  # times the usual step, by which the angle or the height starts a new sweep


@dataclass(frozen=True)
class Sweep:
    """Views that follow each other without a jump. A `closed` one is a whole turn at one height."""

    views: slice
    angles: Floats  # of those views, in radians
    closed: bool


def sweeps(geometry: Geometry) -> list[Sweep]:
    """A helix is one sweep. A table that moves between turns makes one of each."""
    angles, heights = unwrapped(geometry.view_angles()), geometry.view_heights()
    heights = 0 * angles if heights is None else heights
    rises, steps = np.abs(np.diff(heights)), np.abs(np.diff(angles))
    jumps = rises > _JUMP * np.median(rises) + geometry.row_pitch
    jumps |= steps > np.maximum(_JUMP * np.median(steps), 90)
    found = []
    for first, end in pairwise([0, *(np.flatnonzero(jumps) + 1).tolist(), len(angles)]):
        own = slice(first, end)
        closed = np.ptp(heights[own]) < geometry.row_pitch and coverage(angles[own]).closed
        found += [Sweep(own, np.radians(angles[own]), bool(closed))] * (end - first > 2)
    return found


def _lines(views: Views, angles: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's path as its normal's angle and its distance from the axis, and its length."""
    rays = views.rays(0)[..., :2]
    run = length(rays)
    normal = np.arctan2(-rays[..., 0], rays[..., 1])
    normal = angles[:, None] + (normal - angles[:, None] + np.pi) % (2 * np.pi) - np.pi
    distance = (views.source[:, :1] * rays[..., 1] - views.source[:, 1:2] * rays[..., 0]) / run
    return normal, distance, run


def parallel_views(sweep: Sweep, views: Views, step: float) -> NDArray[np.int64]:
    """The multiples of the angle `step` at which a sweep has all rays of a parallel view."""
    if sweep.closed:
        return np.arange(round(2 * np.pi / step))
    ends = [int(sweep.angles.argmin()), int(sweep.angles.argmax())]
    first, last = _lines(views[sweep.views][ends], sweep.angles[ends])[0]
    return np.arange(math.ceil(first.max() / step), math.floor(last.min() / step) + 1)


@dataclass(frozen=True)
class Rebinning:
    """The interpolation from some measured `views` to some parallel ones.

    `rays` is (4, parallel views, columns). A point at the height z and at the distance d past the
    axis, both in mm, meets the row `rays[0] + rays[1] × (z − rays[2]) / (rays[3] + d)`.
    """

    views: slice
    cosines: Tensor  # of each measured ray's rise
    along_columns: Taps
    along_views: Taps
    rays: Floats

    @classmethod
    def of(
        cls, sweep: Sweep, views: Views, wanted: Floats, columns: Axis, device: torch.device
    ) -> "Rebinning":
        """For parallel views at the `wanted` angles, whose rays pass the axis as `columns` say."""
        near = np.arange(len(sweep.angles))
        if not sweep.closed:
            fan = np.abs(_lines(views[sweep.views][:1], sweep.angles[:1])[0] - sweep.angles[0])
            reach = 1.05 * fan.max() + 2 * np.abs(np.diff(sweep.angles)).max()
            near = near[np.abs(sweep.angles - wanted.mean()) <= np.ptp(wanted) / 2 + reach]
        used = slice(sweep.views.start + int(near[0]), sweep.views.start + int(near[-1]) + 1)
        own = views[used]
        normal, distance, run = _lines(own, sweep.angles[near[0] : near[-1] + 1])
        offsets = (np.arange(columns.count) - columns.center) * columns.spacing
        indices, count = np.arange(-1, views.shape[1] + 1), views.shape[1]
        beyond = np.pad(distance, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
        places = np.stack([np.interp(offsets, line, indices) for line in beyond])
        low = places.clip(0, count - 1 - 1e-9).astype(int)
        share = (places - low).clip(0, 1)

        def at_offsets(values: Floats) -> Floats:
            here, there = (np.take_along_axis(values, index, 1) for index in (low, low + 1))
            return here + share * (there - here)

        normal, source, height = at_offsets(normal), own.source, own.v[:, 2:]
        rise = own.rays(np.arange(views.shape[0]), 0)[..., 2]
        before = source[:, :1] * np.sin(normal) - source[:, 1:2] * np.cos(normal)
        numbers = -rise[:, :1] / height, at_offsets(run) / height, source[:, 2:], before
        pairs = _neighbours(normal, wanted, sweep.closed)
        rays = [
            sum(np.take_along_axis(np.broadcast_to(n, normal.shape), i, 0) * w for i, w in pairs)
            for n in numbers
        ]
        taps = [
            (torch.from_numpy(i).to(device), torch.from_numpy(w).float().to(device))
            for i, w in pairs
        ]
        slopes = torch.from_numpy(rise.T[..., None]).float() / torch.from_numpy(run).float()
        return cls(
            used,
            (1 + slopes**2).rsqrt().to(device),
            Taps.linear(torch.from_numpy(places), -1, count, device),
            Taps(taps, -2, len(own)),
            np.stack(rays),
        )

    def __call__(self, stack: Tensor) -> Tensor:
        return self.along_views(self.along_columns(stack * self.cosines))

    def transposed(self, stack: Tensor) -> Tensor:
        return self.along_columns.transposed(self.along_views.transposed(stack)) * self.cosines


def _neighbours(angles: Floats, wanted: Floats, closed: bool) -> list[tuple[np.ndarray, Floats]]:
    """For each wanted angle and each column, the two views on either side and their weights.

    A flying focal spot can swap the order of two views at the fan's edge, so each column is sorted.
    """
    angles = angles % (2 * np.pi) if closed else angles
    order = np.argsort(angles, axis=0, kind="stable")
    angles = np.take_along_axis(angles, order, 0)
    if closed:
        order = np.concatenate([order[-1:], order, order[:1]])
        angles = np.concatenate([angles[-1:] - 2 * np.pi, angles, angles[:1] + 2 * np.pi])
    ranks = np.arange(len(angles))
    places = np.stack([np.interp(wanted, column, ranks) for column in angles.T], axis=1)
    low = places.astype(np.int64).clip(max=len(angles) - 2)
    share = places - low
    return [(np.take_along_axis(order, low + n, 0), w) for n, w in enumerate((1 - share, share))]
