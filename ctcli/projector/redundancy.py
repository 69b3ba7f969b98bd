"""How much each ray counts in FBP, so that every line through the object counts once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats, Geometry

COMPLETE_ARC = 170.0  # degrees, from which a scan sees nearly every direction
_TAPER = 30.0  # degrees over which a short scan fades in and out
_NARROWEST_WEDGE = 5.0  # degrees: the views beside a narrower gap can stand in for it
_VIEWS_A_STRETCH = 3  # on average: views that come in pairs are uneven, and leave out no wedge
_WIDEST_STEP = 45.0  # degrees from one view to the next, in a scan that turns steadily
_NEARLY_CLOSED = 335.0  # degrees: a full turn that has lost a few frames


@dataclass(frozen=True)
class Coverage:
    """The part of a circle that views cover, in degrees.

    `stretches` are the scanned parts as (start, length), with a missing wedge after each. There are
    none on a closed circle. `start` and `arc` span them all, and leave out the widest wedge.
    """

    widths: Floats  # the angle that each view stands for
    start: float
    arc: float
    stretches: tuple[tuple[float, float], ...] = ()

    @property
    def closed(self) -> bool:
        """Whether no wedge is missing."""
        return not self.stretches


def coverage(angles: Floats, period: float = 360.0) -> Coverage:
    """Find the part of a circle that these view angles cover.

    Gaps that are more than twice as wide as all the others are taken as unscanned.
    """
    folded = np.round(angles % period, 7) % period
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    after = np.diff(distinct, append=distinct[0] + period)
    widest, wedges = int(after.argmax()), _wedges(after)
    # Several turns that nearly repeat each other leave gaps of one step, and those are no wedges.
    if np.ptp(angles) > 360 and (stride := np.median(np.diff(np.sort(angles)))) <= _WIDEST_STEP:
        wedges = wedges[after[wedges] > 1.5 * stride]
    first, outer = (widest + 1) % len(distinct), float(after[widest])
    step = (period - after[wedges].sum()) / (len(distinct) - len(wedges))
    after[wedges] = step
    widths = (np.roll(after, 1) + after) / 2
    starts, ends = np.roll(distinct, -1)[np.roll(wedges, 1)], distinct[wedges]
    stretches = tuple(
        (float(start - step / 2), float((end - start) % period + step))
        for start, end in zip(starts, ends, strict=True)
    )
    start, arc = distinct[first] - after[widest] / 2, period - outer + after[widest]
    return Coverage((widths / repeats)[which], float(start), float(arc), stretches)


def _wedges(gaps: Floats) -> NDArray[np.intp]:
    """The indices of the gaps that are unscanned, in ascending order."""
    order = np.argsort(-gaps, kind="stable")
    most = max(len(gaps) // _VIEWS_A_STRETCH, int(len(gaps) >= 3))
    wider, narrower = gaps[order[:most]], gaps[order[1 : most + 1]]
    jumps = np.flatnonzero((wider > 2.001 * narrower) & (wider > _NARROWEST_WEDGE))
    return np.sort(order[: jumps.max(initial=-1) + 1])


def is_half_acquisition(geometry: Geometry) -> bool:
    """Whether a full turn has its axis far off centre, to widen the field."""
    return geometry.is_offset and is_full_turn(geometry)


def is_full_turn(geometry: Geometry) -> bool:
    """Whether the views go all the way round, but for a few that may have been left out."""
    return bool(coverage(geometry.view_angles()).widths.sum() >= _NEARLY_CLOSED)


def scanned_arc(geometry: Geometry) -> float:
    """The scanned rotation in degrees. A parallel beam that sees every direction counts as 360."""
    angles = geometry.view_angles()
    turn, half = coverage(angles), coverage(angles, 180)
    if geometry.beam == "parallel" and half.closed:
        return 360.0
    # Two stretches that lie opposite each other see the same directions.
    repeated = geometry.beam == "parallel" or (len(turn.stretches) > 1 and not half.closed)
    return float((half if repeated else turn).widths.sum())


def ray_weights(geometry: Geometry) -> Floats:
    """FBP's redundancy weight for each ray, in radians, as (views, detectors).

    A ray and its opposite share their line in proportion to a window that falls smoothly to zero
    where the data ends: at the first and the last view of each scanned stretch, or at an offset
    detector's short side.
    """
    angles = geometry.view_angles()
    turn = coverage(angles)
    both_sides = (turn.closed and geometry.detector_offset) or is_half_acquisition(geometry)
    if geometry.beam == "parallel" and not both_sides:
        widths = coverage(angles, 180).widths
        return np.radians(widths)[:, None] * np.ones(geometry.detector_count)
    own = _arc_window(turn, angles[:, None])
    opposite = _arc_window(turn, angles[:, None] + 180 - 2 * np.degrees(geometry.fan_angles()))
    if both_sides:
        position = np.arange(geometry.detector_count) - geometry.center
        own = own * _detector_window(geometry, position)
        opposite = opposite * _detector_window(geometry, -position)
    return np.radians(turn.widths)[:, None] * own / np.maximum(own + opposite, 1e-30)


def _rise(fraction: Floats) -> Floats:
    return np.sin(np.pi / 2 * fraction.clip(0, 1)) ** 2


def _arc_window(turn: Coverage, angles: Floats) -> Floats:
    window = np.full(angles.shape, float(turn.closed))
    for start, length in turn.stretches:
        along = (angles - start) % 360
        taper = min(max(_TAPER, 3 * float(np.median(turn.widths))), length / 2)
        window = np.maximum(window, _rise(along / taper) * _rise((length - along) / taper))
    return window


def _detector_window(geometry: Geometry, position: Floats) -> Floats:
    offset = geometry.detector_offset
    if offset == 0:
        return np.ones_like(position)
    short_side = geometry.detector_count / 2 - abs(offset)
    taper = min(2 * short_side, max(4 * abs(offset), 4))
    return _rise((short_side - np.sign(offset) * position) / taper)
