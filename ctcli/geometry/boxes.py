"""A box of a volume's voxels, the part of each view that sees it, and the geometry of the two."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry.axes import Floats, Grid
from ctcli.geometry.scanner import Geometry
from ctcli.geometry.table import Table
from ctcli.geometry.vectors import poses_of
from ctcli.geometry.views import Views

_FAR = 1e6  # elements
_SPARE = 1  # elements beyond a shadow, which interpolation reaches


class Box(NamedTuple):
    """Some slices, rows and columns, counted in a grid whose ends they may pass."""

    slices: range
    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self))

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    def grown(self, margins: tuple[int, ...], limit: "Box") -> "Box":
        """The box with a margin along each axis, as far as `limit` reaches."""
        return Box(
            *(
                range(max(own.start - margin, most.start), min(own.stop + margin, most.stop))
                for own, margin, most in zip(self, margins, limit, strict=True)
            )
        )

    def within(self, outer: "Box") -> "Box":
        """The same voxels, counted from the first of `outer`."""
        pairs = zip(self, outer, strict=True)
        return Box(
            *(range(own.start - first.start, own.stop - first.start) for own, first in pairs)
        )

    @property
    def cut(self) -> tuple[slice, ...]:
        """The index that takes the box out of its grid's array."""
        return tuple(slice(cells.start, cells.stop) for cells in self)


def _places(grid: Grid, indices: Floats) -> Floats:
    """The points (x, y, z) in mm, at some (slice, row, column) indices."""
    centres, spacings = np.array([[axis.center, axis.spacing] for axis in grid.axes]).T
    return ((indices - centres) * spacings * [1, -1, 1])[..., ::-1]


@dataclass(frozen=True)
class Window:
    """A rectangle of detector elements that has one `shape`, and follows a box from view to view.

    `firsts` holds each view's first row and first column.
    """

    firsts: NDArray[np.intp]
    shape: tuple[int, int]

    @classmethod
    def of(cls, views: Views, grid: Grid, box: Box, all_rows: bool = False) -> "Window":
        """The smallest that holds the box's shadow in every view, as far as the detector does."""
        size, (low, high) = np.array(views.shape), _shadow(views, grid, box, all_rows)
        low, high = low.clip(0, size - 1), high.clip(1, size)
        shape = np.minimum((high - low).max(axis=0).clip(min=2), size)
        return cls(np.minimum(low, size - shape), (int(shape[0]), int(shape[1])))

    @property
    def rows(self) -> range:
        """The detector rows that any view needs."""
        return range(int(self.firsts[:, 0].min()), int(self.firsts[:, 0].max()) + self.shape[0])

    @property
    def is_steady(self) -> bool:
        """Whether each of its columns is the same element in every view."""
        return not np.ptp(self.firsts, axis=0).any()

    def onto(self, geometry: Geometry) -> Geometry:
        """The geometry with only these elements."""
        detector, orbit = geometry.detector_array, geometry.orbit
        top, left = self.firsts.mean(axis=0).round().astype(int).tolist()
        if not self.is_steady:
            spacings = [geometry.detector_spacing, geometry.row_spacing]
            moves = ([top, left] - self.firsts)[:, ::-1] * spacings
            orbit = replace(orbit, shifts=Table(moves + np.array(orbit.shifts or 0)))
        part = detector.cropped(range(top, top + self.shape[0]), range(left, left + self.shape[1]))
        return geometry.with_parts(part) if self.is_steady else geometry.with_parts(orbit, part)


def _shadow(views: Views, grid: Grid, box: Box, all_rows: bool) -> list[NDArray[np.intp]]:
    """Each view's first row and column that see a box, and those past its last, on any detector."""
    ends = (np.linspace(cells.start - 1, cells.stop, 3) for cells in box)
    places = np.stack(views.shadows(_places(grid, np.array([*product(*ends)]))), axis=1)
    # A point behind the source has no shadow, and its box may be seen anywhere.
    low = np.nan_to_num(places.min(axis=2) - _SPARE, nan=-_FAR).clip(-_FAR, _FAR)
    high = np.nan_to_num(places.max(axis=2) + _SPARE + 2, nan=_FAR).clip(-_FAR, _FAR)
    if all_rows:
        low[:, 0], high[:, 0] = 0, views.shape[0]
    if _is_centred(grid, box):  # one rectangle for all views keeps a circle a circle
        low[:], high[:] = low.min(axis=0), high.max(axis=0)
    return [np.floor(end).astype(np.intp) for end in (low, high)]


def largest_window(views: Views, grid: Grid, box: Box, all_rows: bool = False) -> tuple[int, int]:
    """The shape that a box's window would have if the detector's edges did not cut its shadow."""
    low, high = _shadow(views, grid, box, all_rows)
    rows, columns = np.minimum((high - low).max(axis=0), views.shape).tolist()
    return rows, columns


def _is_centred(grid: Grid, box: Box) -> bool:
    part = grid.cropped(*box)
    return not (part.rows.offset or part.columns.offset)


def boxed(geometry: Geometry, box: Box) -> Geometry:
    """The geometry whose grid is the box. Its rays are moved so that the box lies on the z axis."""
    part = geometry.grid.cropped(*box)
    grid = Grid(replace(part.rows, offset=0.0), replace(part.columns, offset=0.0), part.slices)
    if _is_centred(geometry.grid, box):
        return geometry.with_parts(grid)
    middle = _places(geometry.grid, np.array([(c.start + c.stop - 1) / 2 for c in box]))
    orbit, detector = geometry.orbit, geometry.detector_array
    vectors = replace(orbit, shifts=None, spot_shifts=None).vectors(detector)
    for point in (0, 3) if geometry.is_cone else (3,):
        vectors[:, point : point + 2] -= middle[:2]
    return geometry.with_parts(replace(orbit, poses=poses_of(vectors, detector)), grid)
