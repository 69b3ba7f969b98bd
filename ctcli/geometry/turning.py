"""The same scan with its frames turned or mirrored, or with its turning axis renamed z."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctcli.geometry.axes import Axis, Floats, Grid
from ctcli.geometry.scanner import Geometry
from ctcli.geometry.vectors import about_z, nearest, poses_of, turning_axis
from ctcli.geometry.views import dot, length


def _without_spots(geometry: Geometry) -> Floats:
    return replace(geometry.orbit, spot_shifts=None).vectors(geometry.detector_array)


def _with_vectors(g: Geometry, vectors: Floats, shape: tuple[int, int], grid: Grid) -> Geometry:
    orbit, detector = nearest(vectors, not g.is_cone, shape, g.detector == "curved")
    orbit = replace(orbit, poses=poses_of(vectors, detector), spot_shifts=g.orbit.spot_shifts)
    return g.with_parts(orbit, detector, grid)


def axis_of(geometry: Geometry) -> int:
    """The coordinate axis about which the views turn: 0 for x, 1 for y and 2 for z."""
    return turning_axis(geometry.vectors.values, not geometry.is_cone) if geometry.vectors else 2


def with_axis_as_z(geometry: Geometry, axis: int) -> Geometry:
    """The scan in coordinates that are rotated as `numpy.roll((x, y, z), 2 - axis)` does."""
    vectors, (slices, rows, columns) = _without_spots(geometry), geometry.grid.axes
    vectors[:, [2, 5] if geometry.is_cone else [5]] += slices.offset * slices.spacing
    axes = [columns, rows, Axis(slices.count, slices.spacing)]
    x, y, z = axes[axis - 2 :] + axes[: axis - 2]
    shape = geometry.detector_rows, geometry.detector_count
    return _with_vectors(geometry, about_z(vectors, axis), shape, Grid(y, x, z))


@dataclass(frozen=True)
class Turn:
    """A frame's rows and columns are swapped or not, and then each is reversed or not."""

    swapped: bool = False
    rows: bool = False
    columns: bool = False

    def __bool__(self) -> bool:
        return self.swapped or self.rows or self.columns

    @classmethod
    def upright(cls, geometry: Geometry) -> "Turn":
        """The turn after which columns count across the axis and rows up it, as keys have them."""
        if not geometry.vectors:
            return cls()
        source, middle, u, v = np.split(about_z(geometry.vectors.values, axis_of(geometry)), 4, 1)
        ray = middle - source if geometry.is_cone else source
        across = np.cross(ray, [0, 0, 1])
        u, v = u / length(u)[:, None], v / length(v)[:, None]
        swapped = np.abs(dot(v, across)).mean() > 1.2 * np.abs(dot(u, across)).mean()
        swapped = bool(swapped) and geometry.detector == "flat" and geometry.detector_rows > 1
        u, v = (v, u) if swapped else (u, v)
        up = np.cross(across, ray)
        return cls(swapped, bool(dot(v, up).mean() < 0), bool(dot(u, across).mean() < 0))

    def geometry(self, geometry: Geometry) -> Geometry:
        """The geometry of the turned frames."""
        if not self:
            return geometry
        source, middle, u, v = np.split(_without_spots(geometry), 4, axis=1)
        rows, columns = geometry.detector_rows, geometry.detector_count
        if self.swapped:
            u, v, rows, columns = v, u, columns, rows
        vectors = np.hstack([source, middle, -u if self.columns else u, -v if self.rows else v])
        return _with_vectors(geometry, vectors, (rows, columns), geometry.grid)

    def _reversed(self) -> list[int]:
        return [-3] * self.rows + [-1] * self.columns

    def __call__(self, stack: Any) -> Any:
        """Turn a tensor of (..., rows, views, columns)."""
        stack = stack.transpose(-3, -1) if self.swapped else stack
        return stack.flip(self._reversed()) if self._reversed() else stack

    def back(self, stack: Any) -> Any:
        """Undo the turn, which is also its transpose."""
        stack = stack.flip(self._reversed()) if self._reversed() else stack
        return stack.transpose(-3, -1) if self.swapped else stack
