"""How much each ray counts in FBP, so that every line through the object counts once."""

from dataclasses import dataclass

import numpy as np

from ctcli.geometry import Floats, Geometry

_TAPER = 30.0  # degrees over which a short scan fades in and out


@dataclass(frozen=True)
class Coverage:
    """The part of a circle that views cover, in degrees."""

    widths: Floats  # the angle that each view stands for
    start: float
    arc: float
    closed: bool


def coverage(angles: Floats, period: float = 360.0) -> Coverage:
    """A gap more than twice as wide as any other is taken as unscanned."""
    folded = np.round(angles % period, 7) % period
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    after = np.diff(distinct, append=distinct[0] + period)
    before = np.roll(after, 1)
    gap = int(after.argmax())
    first = (gap + 1) % len(distinct)
    closed = len(distinct) < 3 or bool(after[gap] <= 2.001 * np.partition(after, -2)[-2])
    if not closed:
        after[gap] = before[first] = (period - after[gap]) / (len(distinct) - 1)
    widths = (before + after) / 2
    start = float(distinct[first] - before[first] / 2)
    return Coverage((widths / repeats)[which], start, float(widths.sum()), closed)


def scanned_arc(geometry: Geometry) -> float:
    """Degrees of rotation. A parallel beam that sees every direction counts as a full turn."""
    angles = geometry.view_angles()
    if geometry.beam != "parallel":
        return coverage(angles).arc
    half = coverage(angles, 180)
    return 360.0 if half.closed else half.arc


def ray_weights(geometry: Geometry) -> Floats:
    """(views, detectors), in radians.

    A ray and its opposite share their line in proportion to a window that falls smoothly to zero
    where the data ends: at a short scan's first and last view, or at an offset detector's
    short side.
    """
    angles = geometry.view_angles()
    turn = coverage(angles)
    if geometry.beam == "parallel" and not (turn.closed and geometry.detector_offset):
        widths = coverage(angles, 180).widths
        return np.radians(widths)[:, None] * np.ones(geometry.detector_count)
    if turn.closed:
        position = np.arange(geometry.detector_count) - geometry.center
        own, opposite = _detector_window(geometry, position), _detector_window(geometry, -position)
    else:
        own = _arc_window(turn, angles[:, None])
        opposite = _arc_window(turn, angles[:, None] + 180 - 2 * np.degrees(geometry.fan_angles()))
    return np.radians(turn.widths)[:, None] * own / np.maximum(own + opposite, 1e-30)


def _rise(fraction: Floats) -> Floats:
    return np.sin(np.pi / 2 * fraction.clip(0, 1)) ** 2


def _arc_window(turn: Coverage, angles: Floats) -> Floats:
    along = (angles - turn.start) % 360
    taper = min(max(_TAPER, 3 * float(np.median(turn.widths))), turn.arc / 2)
    return _rise(along / taper) * _rise((turn.arc - along) / taper)


def _detector_window(geometry: Geometry, position: Floats) -> Floats:
    offset = geometry.detector_offset
    if offset == 0:
        return np.ones_like(position)
    short_side = geometry.detector_count / 2 - abs(offset)
    taper = min(2 * short_side, max(4 * abs(offset), 4))
    return _rise((short_side - np.sign(offset) * position) / taper)
