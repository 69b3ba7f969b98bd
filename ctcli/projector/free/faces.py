"""The planes onto which each view's slices are summed, before they go onto the detector.

Joseph's method walks a ray along the volume's axis that it runs most nearly along. The rays of a
view that share that axis and its sign pass through one face of a cube around the source. Each slice
across the axis maps onto that face by a scale and a shift. So the slices are summed onto a grid on
the face, a row and then a column at a time, and the face is resampled onto the detector by a cubic.
That last step is all that knows the detector's pose and curvature.

Coordinates are the volume's indices. A face across axis a has the other axes b < c. Its sample
(q, p) is the ray whose slopes along c and b are `low + pitch × (q, p)`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats, Geometry, Views
from ctcli.geometry.views import length

OTHERS = np.array([[1, 2], [0, 2], [0, 1]])
# Each axis's weight when a ray picks its own, so that no regular orbit's rays tie.
FAVOUR = np.array([1.0, 1.0011, 1.0023])
STRIP = 32  # a face is a whole number of strips of this many samples wide
_STEEPEST = 1.003  # slope, which is a little more than the favours allow
_BORDER = 3  # samples around a face, of which the cubic reads two
_OUTLINE = 33  # points on each side of the detector


@dataclass(frozen=True)
class Faces:
    """Every face that some ray meets the volume through. Each array has a line for each."""

    views: Views  # in the volume's indices
    spacing: Floats  # of the volume's three axes, in mm
    view: NDArray[np.int64]
    axis: NDArray[np.int64]
    sign: NDArray[np.int64]
    slices: NDArray[np.int64]  # the first that lies before the source, and the end
    size: NDArray[np.int64]  # the samples along b and along c
    low: Floats
    pitch: Floats

    @classmethod
    def of(cls, geometry: Geometry) -> "Faces":
        views, shape = geometry.placed_views().in_voxels(geometry.grid), geometry.image_shape
        outline = _outline(views)
        parts = [_facing(views, outline, shape, axis, way) for axis in range(3) for way in (1, -1)]
        found = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(found[0], kind="stable")
        spacing = np.array([axis.spacing for axis in geometry.grid.axes])
        return cls(views, spacing, *(column[order] for column in found))

    def __len__(self) -> int:
        return len(self.view)

    def sources(self) -> Floats:
        """Each face's source along a, b and c."""
        order = np.column_stack([self.axis, OTHERS[self.axis]])
        return np.take_along_axis(self.views.source[self.view], order, axis=1)

    def bases(self) -> Floats:
        """The (views, 4, 3) vectors whose sum by (1, across, sag, row) is a ray, about 1 long."""
        views = self.views
        first = views.middle - views.source - (views.shape[0] - 1) / 2 * views.v
        bases = np.stack([first, views.u, views.inward, views.v], axis=1)
        return bases / length(views.middle - views.source)[:, None, None]

    def warps(self) -> Floats:
        """The (faces, 4, 3) numbers whose sum by (1, across, sag, row) is a ray's (w, pw, qw)."""
        order = np.column_stack([self.axis, OTHERS[self.axis]])
        rays = np.take_along_axis(self.bases()[self.view], order[:, None], axis=2)
        along = rays[..., :1] * self.sign[:, None, None]
        places = (rays[..., 1:] - along * self.low[:, None]) / self.pitch[:, None, None]
        return np.concatenate([along, places], axis=2)


def _outline(views: Views) -> Floats:
    """The rays to some points around each view's detector."""
    rows, columns = (np.linspace(0, size - 1, _OUTLINE) for size in views.shape)
    sides = [(rows, columns[0]), (rows, columns[-1]), (rows[0], columns), (rows[-1], columns)]
    return np.concatenate([views.rays(*side) for side in sides], axis=1)


def _facing(
    views: Views, outline: Floats, shape: tuple[int, ...], axis: int, sign: int
) -> tuple[np.ndarray, ...]:
    """The faces of one axis and sign, as the arrays of `Faces` from `view` on."""
    others, start = OTHERS[axis], views.source[:, axis]
    along = sign * outline[..., axis]
    slopes = outline[..., others] / np.maximum(along, 1e-9 * length(outline))[..., None]
    ends = np.floor(start) + 1 if sign > 0 else np.ceil(start)
    ends = ends.clip(0, shape[axis]).astype(np.int64)
    slices = np.stack([ends, 0 * ends + shape[axis]] if sign > 0 else [0 * ends, ends], axis=1)
    depths = np.sort(np.abs(slices - [0, 1] - start[:, None]), axis=1).clip(min=1e-3)
    # The volume's shadow, with the voxel beyond it that interpolation reaches.
    walls = np.array([[-1, -1], np.array(shape)[others]]) - views.source[:, None, others]
    shadow = (walls[:, None] / depths[..., None, None]).reshape(len(start), 4, 2)
    low = np.maximum(slopes.min(axis=1), shadow.min(axis=1)).clip(min=-_STEEPEST)
    high = np.minimum(slopes.max(axis=1), shadow.max(axis=1)).clip(max=_STEEPEST)
    # Samples are a voxel apart in the middle slice, or further back if the detector resolves that.
    resolved = length(views.middle - views.source) / np.minimum(length(views.u), length(views.v))
    pitch = 1 / np.clip(resolved, depths.mean(axis=1), depths[:, 1]).clip(min=1)
    present = (along.max(axis=1) > 0) & (slices[:, 0] < slices[:, 1])
    view = np.flatnonzero(present & (high - low >= -pitch[:, None]).all(axis=1))
    low, high, pitch = low[view], high[view], pitch[view]
    first = np.floor(low / pitch[:, None]) - _BORDER
    size = (np.ceil(high / pitch[:, None]) + _BORDER + 1 - first).astype(np.int64)
    return view, 0 * view + axis, 0 * view + sign, slices[view], size, first * pitch[:, None], pitch
