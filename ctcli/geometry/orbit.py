"""The path that the source and the detector take around the object."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry.axes import Detector, Floats
from ctcli.geometry.table import Table

_BY_VIEW = ("heights", "shifts", "spot_shifts", "poses")


@dataclass(frozen=True)
class Orbit:
    """A circle about the z axis with a view at each of `angles`, and what departs from it.

    Angles are in degrees and lengths in mm. A parallel beam has no distances.

    Attributes:
        heights: Each view's z, for the source and the detector together.
        axis_tilt: The turn of the source and the detector by which the source rises.
        slant: The turn of the detector about its own vertical.
        shifts: How far each view's central ray is moved along the columns and along the rows.
        spot_shifts: How far each view's source is moved along the columns, upward and outward.
        poses: Each view as in `vectors`, for a detector with no offsets and elements of 1 mm.
            The angles, distances, heights and tilt are then only the circle or helix nearest to it.
    """

    angles: tuple[float, ...]
    source_to_center: float | None = None
    source_to_detector: float | None = None
    heights: Table | None = None
    axis_tilt: float = 0.0
    slant: float = 0.0
    shifts: Table | None = None
    spot_shifts: Table | None = None
    poses: Table | None = None

    def __post_init__(self) -> None:
        if not self.angles or not math.isfinite(sum(self.angles)):
            raise InputError("an orbit needs at least one view, and finite angles.")
        if any(len(table) != len(self) for table in self._tables().values()):
            raise InputError("each of an orbit's tables needs a line for every view.")

    def _tables(self) -> dict[str, Any]:
        return {name: table for name in _BY_VIEW if (table := getattr(self, name))}

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, views: Any) -> "Orbit":
        """Some of the views, by their indices or a slice."""
        kept = np.arange(len(self))[views].reshape(-1)
        tables: dict[str, Any] = {name: Table(t[kept]) for name, t in self._tables().items()}
        return replace(self, angles=tuple(np.array(self.angles)[kept].tolist()), **tables)

    def at(self, angles: Any) -> "Orbit":
        """The same orbit, with views at other angles."""
        return replace(self, angles=tuple(np.asarray(angles, np.float64).reshape(-1).tolist()))

    def turned(self, degrees: float) -> "Orbit":
        """The same orbit with every view turned further about the z axis."""
        orbit = self.at(np.add(self.angles, degrees))
        if not self.poses:
            return orbit
        x, y, z = np.moveaxis(self.poses.values.reshape(-1, 4, 3), -1, 0)
        poses = np.stack([*_turned(x, y, -degrees), z], axis=-1)
        return replace(orbit, poses=Table(poses.reshape(-1, 12)))

    @property
    def is_circle(self) -> bool:
        """Whether the angles and the distances say everything."""
        return not (self._tables() or self.axis_tilt or self.slant)

    def circle(self) -> "Orbit":
        """The circle alone."""
        return Orbit(self.angles, self.source_to_center, self.source_to_detector)

    def vectors(self, detector: Detector) -> Floats:
        """Twelve numbers for each view, as ASTRA's `cone_vec` and `parallel3d_vec` have them.

        They are the source or the rays' direction, the detector's middle, the step to the next
        column and the step to the next row. A curved detector is given unrolled on its tangent
        plane at the central ray. One with no rows gets a row as high as a column is wide.
        """
        poses = self.poses.values if self.poses else self._poses(detector.tilt)
        source, zero, u, v = np.split(poses, 4, axis=1)
        columns, rows = detector.columns, detector.rows or replace(detector.columns, offset=0)
        shifts = self.shifts.values if self.shifts else np.zeros((1, 2))
        offsets = shifts + np.array([axis.offset * axis.spacing for axis in (columns, rows)])
        middle = zero - offsets[:, :1] * u - offsets[:, 1:] * v
        if self.spot_shifts:
            across, forward, up = self._directions()
            sideways, upward, outward = np.split(self.spot_shifts.values, 3, axis=1)
            source = source + sideways * across + upward * up - outward * forward
        return np.hstack([source, middle, columns.spacing * u, rows.spacing * v])

    def _directions(self) -> tuple[Floats, Floats, Floats]:
        """Each view's unit vectors across the fan, along the central ray, and upward from both."""
        t = np.radians(self.angles)
        across = np.stack([np.cos(t), np.sin(t), 0 * t], axis=1)
        forward = np.cross([0, 0, 1], across)
        up, forward = _turned(np.cross(across, forward).round(), forward, self.axis_tilt)
        return across, forward, up

    def _poses(self, tilt: float) -> Floats:
        across, forward, up = self._directions()
        u, v = _turned(_turned(across, forward, self.slant)[0], up, tilt)
        centre = np.outer(self.heights.values if self.heights else np.zeros(len(self)), [0, 0, 1])
        if self.source_to_center is None or self.source_to_detector is None:
            return np.hstack([forward, centre, u, v])
        source = centre - self.source_to_center * forward
        return np.hstack([source, source + self.source_to_detector * forward, u, v])


def _turned(first: Floats, second: Floats, degrees: float) -> tuple[Floats, Floats]:
    """Two perpendicular vectors, turned so that the first moves toward the second."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * first + sin * second, cos * second - sin * first


def unwrapped(angles: Floats) -> Floats:
    """Angles in the order of time, which count on past a whole turn."""
    steps = np.diff(angles)
    return angles if (steps >= 0).all() or (steps <= 0).all() else np.unwrap(angles, period=360)


def helix_heights(angles: Floats, feed: float) -> Floats:
    """Each view's z, which is 0 halfway between the first view and the last."""
    turned = unwrapped(angles)
    turned = (turned - (turned[0] + turned[-1]) / 2) * (1 if turned[-1] >= turned[0] else -1)
    return feed * turned / 360
