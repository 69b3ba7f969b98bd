"""An upright detector's rays, as a fan beam in layers of depth.

All rays of a detector column share one path in the plane, which Joseph's method walks. How slices
map onto rows depends only on the view and on the depth, which is the share of the way from the
source to the detector. Depth is cut into thin layers, and a view has one such map for each layer.
That holds on a circle and on a helix, for a flat or a curved detector, and in a parallel beam.

Row j meets a layer at slice `origin + step × j`. It takes from the slice at a distance d from there
the weight `overlap(d, 1, step)`. That is linear interpolation where rows are finer than slices, and
the mean over a row's height where they are coarser.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctcli.geometry import Floats, Geometry, Views
from ctcli.geometry.views import dot, length
from ctcli.projector.rays import RayTable, table_of_lines

_SHIFT = 0.25  # slices: the most that a layer's thickness moves the steepest ray
_THICKNESS = (0.5, 8.0)  # pixels
_PHASE = 0.381966  # of a layer, so that no regular grid has its pixels on the layers' borders
_NEAREST = 0.1  # a share of the source's distance


def has_layers(geometry: Geometry, views: Views) -> bool:
    """Whether the detector is upright, and the whole image lies in front of every source."""
    facing = views.inward[:, :2] / length(views.inward)[:, None]
    clear = length(views.source[:, :2]) if views.bend else dot(views.source[:, :2], facing)
    return views.is_upright and bool(clear.min() > geometry.image_radius)


@dataclass(frozen=True)
class Layers:
    """The layers of depth. Layer n begins at the depth `near + n × thickness`.

    Depths are scaled so that the rotation axis has the same one in every view.
    """

    geometry: Geometry
    views: Views
    near: float
    thickness: float
    axis: float  # the depth of the rotation axis
    depths: Floats  # of each layer's middle
    detector: Floats  # each view's detector's depth

    @classmethod
    def of(cls, geometry: Geometry) -> "Layers":
        views, pixel = geometry.placed_views(), geometry.pixel
        source, ray = views.source[:, :2], (views.middle - views.source)[:, :2]
        facing = -views.inward[:, :2] / length(views.inward)[:, None]
        own = length(source) if views.bend else -dot(source, facing)
        axis = float(own.mean())
        detector = (length(ray) if views.bend else dot(ray, facing)) * axis / own
        rise = np.abs(views.middle[:, 2] - views.source[:, 2])
        slope = float(np.max((rise + (views.shape[0] + 1) / 2 * views.v[:, 2]) / detector))
        # On a curved detector, a flying focal spot is nearer to some columns than to others.
        ends = length(views.rays(0, [0, views.shape[1] - 1])[..., :2]) / length(ray)[:, None]
        slack = 2 * axis * float(np.abs(ends - 1).max()) * bool(views.bend)
        radius = geometry.image_radius * axis / float(own.min()) + slack
        thickest = _THICKNESS[1] if geometry.is_cone else 4 * radius / pixel
        thickness = 2 * _SHIFT * geometry.slice_spacing / slope / pixel
        thickness = float(np.clip(thickness, _THICKNESS[0], thickest)) * pixel
        reach = math.ceil((radius + 2 * max(geometry.pixel_size)) / thickness) + 1
        near = axis - (reach + _PHASE) * thickness
        depths = (near + (np.arange(2 * reach + 1) + 0.5) * thickness).clip(min=_NEAREST * axis)
        return cls(geometry, views, near, thickness, axis, depths, detector)

    def rises(self) -> Floats:
        """Each view's (a, b, c), by which row j meets the depth d at slice a + (b + c j) d."""
        views, spacing = self.views, self.geometry.slice_spacing
        source, unit = views.source[:, 2], self.detector * spacing
        first = views.middle[:, 2] - (views.shape[0] - 1) / 2 * views.v[:, 2] - source
        level = source / spacing + self.geometry.slice_center
        return np.stack([level, first / unit, views.v[:, 2] / unit], axis=1)

    def steps(self) -> Floats:
        """Each layer's `step` in the first view, which on a circle is that of all."""
        return self.rises()[0, 2] * self.depths

    def paths(self) -> tuple[RayTable, Floats, Floats]:
        """Each column's path in the plane, its layer at the first step, and how a step changes it.

        The layer is a real number.
        """
        g, views = self.geometry, self.views
        rays, source = views.rays(0)[..., :2], views.source[:, None, :2]
        run = length(rays)
        x, y = np.moveaxis(rays, 2, 0) / run
        distance = (source + rays)[..., 0] * y - (source + rays)[..., 1] * x
        table = table_of_lines(g, np.arctan2(-x, y), distance)
        (rows, columns), (height, width) = g.image_size, g.pixel_size
        x, y = (part * self.detector[:, None] / run for part in (x, y))
        per_column, per_row = (x * width).ravel(), (-y * height).ravel()
        middle = -(source[..., 0] * x + source[..., 1] * y).ravel()
        corner = middle - per_column * (columns - 1) / 2 - per_row * (rows - 1) / 2
        across = np.where(table.steep, per_column, per_row)
        along = np.where(table.steep, per_row, per_column)
        first = corner + across * table.start - self.near
        return table, first / self.thickness, (along + across * table.slope) / self.thickness

    def shadows(self) -> Floats:
        """Each view's eight numbers that put a point (x, y) of the image onto its detector.

        With side = n0 x + n1 y + n2 and depth = n3 x + n4 y + n5, which are shares of the axis's
        depth, its column is n6 + n7 × side / depth. On a curved detector, that ratio's arctangent
        takes its place.
        """
        views = self.views
        source, width = views.source[:, :2], length(views.u)[:, None]
        along, facing = views.u[:, :2] / width, -views.inward[:, :2] / width
        own = length(source) if views.bend else -dot(source, facing)
        ray, middle = views.middle[:, :2] - source, (views.shape[1] - 1) / 2
        depth = np.column_stack([facing, -dot(source, facing)]) / own[:, None]
        scale = dot(ray, facing) / width[:, 0]
        # Sides are measured from the ray through the axis, so that float32 can hold them.
        skew = 0 * own if views.bend else -dot(source, along) / own
        side = np.column_stack([along, -dot(source, along)]) / own[:, None] - skew[:, None] * depth
        column = middle - dot(ray, along) / width[:, 0] + scale * skew
        return np.column_stack([side, depth, column, scale])


def overlap(distance: Any, cell: Any, step: Any) -> Any:
    """The share of a box that a `cell` at that distance fills. All are in slices.

    The box is a row high, or a slice if that is more. Takes arrays and tensors.
    """
    box = step.clip(min=1)
    return (cell - (abs(distance) - (box - cell) / 2).clip(min=0)).clip(min=0) / box


def slopes(views: Views) -> tuple[Floats, Floats]:
    """How far each row lies above the source, and 1 / each column's distance in the plane.

    They are (views, rows) and (views, columns), and their product is a ray's slope.
    """
    return views.rays(np.arange(views.shape[0]), 0)[..., 2], 1 / length(views.rays(0)[..., :2])


def slant(geometry: Geometry) -> Floats:
    """The ratio of each ray's length to that of its path in the plane, as (rows, views, columns).

    On a circle all views are alike, and one stands for them.
    """
    views = geometry.placed_views()
    rise, per_run = (
        a.astype(np.float32) for a in slopes(views[:1] if geometry.is_circle else views)
    )
    return np.hypot(np.float32(1), rise.T[..., None] * per_run)
