"""Every ray of a volume's scan, as a line from a source to a detector element."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctcli.geometry.axes import Detector, Floats, Grid
from ctcli.geometry.orbit import Orbit

# A parallel beam has its source this many times the scene's size away.
_FAR = 1e6
_MOST_EDGES = 128
_LEVEL = 1e-3  # elements, by which an upright detector's far corner may be off


def dot(a: Floats, b: Floats) -> Floats:
    """The inner products along the last axis."""
    return np.sum(a * b, axis=-1)


def length(vectors: Floats) -> Floats:
    """The lengths along the last axis."""
    return np.sqrt(dot(vectors, vectors))


@dataclass(frozen=True)
class Views:
    """Each view's source and detector, as arrays of (views, 3) in mm.

    The element that is c columns and r rows from the detector's middle lies at
    `middle + across(c) × u + sag(c) × inward + r × v`. On a flat panel, across(c) is c and sag(c)
    is 0. A curved one turns by `bend` radians from each column to the next.
    """

    source: Floats
    middle: Floats
    u: Floats
    v: Floats
    inward: Floats  # toward the source, and as long as `u`
    bend: float
    shape: tuple[int, int]  # the detector's rows and columns

    @classmethod
    def of(cls, orbit: Orbit, detector: Detector, grid: Grid) -> "Views":
        source, middle, u, v = np.split(orbit.vectors(detector), 4, axis=1)
        shape = detector.rows.count if detector.rows else 1, detector.columns.count
        if orbit.source_to_center is None:
            size = max(a.count * a.spacing for a in (*grid.axes, detector.columns))
            direction = source / length(source)[:, None]
            source = middle - _FAR * size * direction
        normal = np.cross(u, v)
        normal *= (np.sign(dot(normal, source - middle)) / length(normal))[:, None]
        width = length(u)[:, None]
        if not detector.curved:
            return cls(source, middle, u, v, normal * width, 0.0, shape)
        # The cylinder stays where it is when the focal spot flies.
        centre = replace(orbit, spot_shifts=None).vectors(detector)[:, :3]
        radius, along = dot(centre - middle, normal)[:, None], u / width
        arc = dot(middle - centre, along)[:, None]
        cos, sin = np.cos(arc / radius), np.sin(arc / radius)
        middle = middle + (radius * sin - arc) * along + radius * (1 - cos) * normal
        u, inward = width * (cos * along + sin * normal), width * (cos * normal - sin * along)
        return cls(source, middle, u, v, inward, float(np.mean(width / radius)), shape)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, views: Any) -> "Views":
        """Some of the views, by a list of indices or a slice."""
        parts = (part[views] for part in (self.source, self.middle, self.u, self.v, self.inward))
        return Views(*parts, self.bend, self.shape)  # type: ignore[call-arg]

    def in_voxels(self, grid: Grid) -> "Views":
        """The same views, with a volume's (slice, row, column) indices as coordinates."""
        per_mm = np.array([1, -1, 1]) / np.array([axis.spacing for axis in grid.axes])
        zero = np.array([axis.center for axis in grid.axes])
        source, middle, u, v, inward = (
            part[:, ::-1] * per_mm
            for part in (self.source, self.middle, self.u, self.v, self.inward)
        )
        return Views(source + zero, middle + zero, u, v, inward, self.bend, self.shape)

    def profile(self, columns: Any = None) -> tuple[Floats, Floats]:
        """`across` and `sag` at some column indices, or at all."""
        columns = np.arange(self.shape[1]) if columns is None else np.asarray(columns)
        steps = columns - (self.shape[1] - 1) / 2
        if not self.bend:
            return steps, 0 * steps
        return np.sin(steps * self.bend) / self.bend, (1 - np.cos(steps * self.bend)) / self.bend

    def rays(self, rows: Any, columns: Any = None) -> Floats:
        """The vectors from each source to some elements, as (views, *their shape, 3)."""
        up = np.asarray(rows) - (self.shape[0] - 1) / 2
        steps = np.stack(np.broadcast_arrays(1.0, *self.profile(columns), up), axis=-1)
        basis = np.stack([self.middle - self.source, self.u, self.inward, self.v], axis=1)
        return (steps.reshape(-1, 4) @ basis).reshape(len(self), *steps.shape[:-1], 3)

    def locate(self, rays: Floats) -> tuple[Floats, Floats]:
        """The row and the column that rays of (views, ..., 3) from each source meet.

        Both are NaN for a ray that never meets the detector's surface.
        """
        inverse = np.linalg.inv(np.stack([self.u, self.inward, self.v], axis=1))
        a, b, c = np.moveaxis((self.source - self.middle)[:, None] @ inverse, -1, 0)
        da, db, dc = np.moveaxis(rays.reshape(len(self), -1, 3) @ inverse, -1, 0)
        with np.errstate(all="ignore"):
            if self.bend:
                b, square = b - 1 / self.bend, da * da + db * db
                half = (a * da + b * db) / square
                reach = np.sqrt(half**2 - (a * a + b * b - self.bend**-2) / square) - half
                column = np.arctan2(a + reach * da, -b - reach * db) / self.bend
            else:
                reach = np.where(db < 0, -b / db, np.nan)
                column = a + reach * da
            row = c + reach * dc
        rows, columns = self.shape
        places = row + (rows - 1) / 2, column + (columns - 1) / 2
        return places[0].reshape(rays.shape[:-1]), places[1].reshape(rays.shape[:-1])

    def shadows(self, points: Floats) -> tuple[Floats, Floats]:
        """The row and the column onto which each view projects some points, as (views, points)."""
        return self.locate(points.reshape(-1, 3) - self.source[:, None])

    def see(self, points: Floats) -> np.ndarray:
        """Whether each view has each of some points on its detector, as (views, points)."""
        places = zip(self.shadows(points), self.shape, strict=True)
        return np.all([np.abs(place - (n - 1) / 2) <= n / 2 for place, n in places], axis=0)

    @property
    def is_upright(self) -> bool:
        """Whether every detector column is parallel to z, and every row is level."""
        leaning = length(self.v[:, :2]) / length(self.u) * self.shape[0]
        sloping = np.abs(self.u[:, 2]) / length(self.v) * self.shape[1]
        return bool(max(leaning.max(), sloping.max()) <= 2 * _LEVEL)

    def heights(self, radius: float) -> tuple[Floats, Floats]:
        """The lowest and the highest z of each row's rays within `radius` of the z axis.

        Both are (rows, views). They are those of a few columns, which is near enough.
        """
        rows, columns = self.shape
        edges = np.linspace(0, rows, min(rows, _MOST_EDGES) + 1) - 0.5
        low, high = np.full((2, len(self), len(edges)), np.inf)
        for column in np.linspace(0, columns - 1, 5).tolist():
            rays, source = self.rays(edges, column), self.source[:, None]
            run = length(rays[..., :2]).clip(min=1e-6 * length(rays))
            nearest = -dot(source[..., :2], rays[..., :2]) / run
            level, slope = source[..., 2] + nearest * rays[..., 2] / run, rays[..., 2] / run
            low = np.minimum(low, level - radius * np.abs(slope))
            high = np.minimum(high, -level - radius * np.abs(slope))
        if rows > _MOST_EDGES:  # the rows between them are interpolated, which errs outward
            every = np.arange(rows + 1) - 0.5
            low, high = (np.stack([np.interp(every, edges, z) for z in end]) for end in (low, high))
        low, high = (np.minimum(end[:, 1:], end[:, :-1]).T for end in (low, high))
        return low, -high
