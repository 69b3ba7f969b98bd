"""The cone beam as a fan beam in layers of depth.

On a circular orbit, all rays of a detector column share one path in the plane, which Joseph's
method walks. How slices map onto rows depends only on the depth along the central ray. Depth is
cut into thin layers, and each has one such map, for every column and every view.

Row j meets a layer at slice `slice_center + step × (j - row_center)`. It takes from the slice at a
distance d from there the weight `overlap(d, 1, step)`. That is linear interpolation where rows are
finer than slices, and the mean over a row's height where they are coarser.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctcli.geometry import Floats, Geometry
from ctcli.projector.rays import RayTable

_SHIFT = 0.25  # slices: the most that a layer's thickness moves the steepest ray
_THICKNESS = (0.5, 8.0)  # pixels
_PHASE = 0.381966  # of a layer, so that no regular grid has its pixels on the layers' borders
_NEAREST = 0.1  # a share of the source's distance


@dataclass(frozen=True)
class Layers:
    """The layers of depth. Layer n begins `near + n × thickness` mm from the source."""

    near: float
    thickness: float
    steps: Floats  # slices a row, in each layer

    @classmethod
    def of(cls, geometry: Geometry) -> "Layers":
        source, pixel = geometry.source_distance, geometry.pixel
        slope = (np.abs(geometry.row_heights()).max() + geometry.row_pitch) / source
        thickness = 2 * _SHIFT * geometry.slice_spacing / slope / pixel
        thickness = float(np.clip(thickness, *_THICKNESS)) * pixel
        reach = math.ceil((geometry.image_radius + 2 * max(geometry.pixel_size)) / thickness) + 1
        near = source - (reach + _PHASE) * thickness
        depths = (near + (np.arange(2 * reach + 1) + 0.5) * thickness).clip(min=_NEAREST * source)
        return cls(near, thickness, depths / source * geometry.row_pitch / geometry.slice_spacing)

    def along(self, geometry: Geometry, table: RayTable) -> tuple[Floats, Floats]:
        """Each ray's layer at its first step, as a real number, and how a step changes it."""
        angles = np.repeat(np.radians(geometry.view_angles()), geometry.detector_count)
        (rows, columns), (height, width) = geometry.image_size, geometry.pixel_size
        per_column, per_row = -np.sin(angles) * width, -np.cos(angles) * height
        source = geometry.source_distance
        corner = source - per_column * (columns - 1) / 2 - per_row * (rows - 1) / 2
        across = np.where(table.steep, per_column, per_row)
        along = np.where(table.steep, per_row, per_column)
        first = corner + across * table.start - self.near
        return first / self.thickness, (along + across * table.slope) / self.thickness


def overlap(distance: Any, cell: Any, step: Any) -> Any:
    """The share of a box that a `cell` at that distance fills. All are in slices.

    The box is a row high, or a slice if that is more. Takes arrays and tensors.
    """
    box = step.clip(min=1)
    return (cell - (abs(distance) - (box - cell) / 2).clip(min=0)).clip(min=0) / box


def slant(geometry: Geometry) -> Floats:
    """The ratio of each ray's length to that of its path in the plane, as (rows, columns)."""
    rise = geometry.row_heights()[:, None] * np.cos(geometry.fan_angles())
    return np.hypot(1, rise / geometry.source_distance)
