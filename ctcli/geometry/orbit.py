"""The path that the source and the detector take around the object."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry.axes import Detector, Floats


@dataclass(frozen=True)
class Orbit:
    """A circle about the z axis, with a view at each of `angles`, in degrees.

    The distances are in mm. A parallel beam has none.
    """

    angles: tuple[float, ...]
    source_to_center: float | None = None
    source_to_detector: float | None = None

    def __post_init__(self) -> None:
        if not self.angles or not math.isfinite(sum(self.angles)):
            raise InputError("an orbit needs at least one view, and finite angles.")

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, views: Any) -> "Orbit":
        """Some of the views, by their indices or a slice."""
        return self.at(np.array(self.angles)[views])

    def at(self, angles: Any) -> "Orbit":
        """The same circle, with views at other angles."""
        return replace(self, angles=tuple(np.asarray(angles, np.float64).reshape(-1).tolist()))

    def vectors(self, detector: Detector) -> Floats:
        """Twelve numbers for each view, as ASTRA's `cone_vec` and `parallel3d_vec` have them.

        They are the source or the rays' direction, the detector's middle, the step to the next
        column and the step to the next row. A curved detector is given unrolled on its tangent
        plane at the central ray. One with no rows gets a row as high as a column is wide.
        """
        t, tilt = np.radians(self.angles), math.radians(detector.tilt)
        across = np.stack([np.cos(t), np.sin(t), 0 * t], axis=1)
        forward, up = np.cross([0, 0, 1], across), np.array([0.0, 0.0, 1.0])
        columns, rows = detector.columns, detector.rows or replace(detector.columns, offset=0)
        u = columns.spacing * (math.cos(tilt) * across + math.sin(tilt) * up)
        v = rows.spacing * (math.cos(tilt) * up - math.sin(tilt) * across)
        middle = -columns.offset * u - rows.offset * v
        if self.source_to_center is None or self.source_to_detector is None:
            return np.hstack([forward, middle, u, v])
        source = -self.source_to_center * forward
        return np.hstack([source, source + self.source_to_detector * forward + middle, u, v])
