"""Upright detectors that stand in for others, and the resampling between two detectors."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base.errors import InputError
from ctcli.geometry import Axis, Detector, Floats, Geometry, Orbit, Table
from ctcli.geometry.vectors import poses_of
from ctcli.geometry.views import dot, length

_BORDER = 2  # elements that a cubic reads beyond its point
_CUBIC, _REPEAT_EDGES = 2, 1  # as torch numbers them
_STEEPEST = 75.0  # degrees, between a ray and the level line from its source to the axis


def is_only_tilted(geometry: Geometry) -> bool:
    """Whether a flat panel would be upright but for its tilt in its own plane."""
    orbit = geometry.orbit
    return geometry.detector == "flat" and not (orbit.poses or orbit.axis_tilt)


def untilted(geometry: Geometry, border: int = _BORDER) -> Geometry:
    """The geometry with an untilted detector that holds the tilted one."""
    if not geometry.detector_tilt:
        return geometry
    last_row, last_column = geometry.detector_rows - 1, geometry.detector_count - 1
    corners = np.array([[0], [last_row]]), np.array([0, last_column])
    rows, columns = (
        range(math.floor(places.min() + 1e-6) - border, math.ceil(places.max() - 1e-6) + border + 1)
        for places in turned(geometry, *corners, geometry.detector_tilt)
    )
    orbit, angle = geometry.orbit, math.radians(geometry.detector_tilt)
    if orbit.shifts:
        cos, sin = math.cos(angle), math.sin(angle)
        orbit = replace(orbit, shifts=Table(orbit.shifts.values @ [[cos, sin], [-sin, cos]]))
    detector = replace(geometry.detector_array.cropped(rows, columns), tilt=0.0)
    return geometry.with_parts(orbit, detector)


def turned(
    geometry: Geometry, rows: Floats, columns: Floats, degrees: float
) -> tuple[Floats, Floats]:
    """Rotate positions on the detector about the point that the central ray meets."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    u = (columns - geometry.center) * geometry.detector_spacing
    v = (rows - geometry.row_center) * geometry.row_spacing
    return (
        (u * sin + v * cos) / geometry.row_spacing + geometry.row_center,
        (u * cos - v * sin) / geometry.detector_spacing + geometry.center,
    )


def facing(geometry: Geometry) -> Geometry:
    """The same sources, each with an upright detector that faces the axis and holds its own.

    Its columns are those that the keys state, because FBP's weights belong to them.
    """
    views, vectors = geometry.placed_views(), geometry.view_vectors()
    inward = -views.source * [1, 1, 0] if geometry.is_cone else vectors[:, :3] * [1, 1, 0]
    run, (rows, columns) = length(inward)[:, None], views.shape
    forward = inward / run.clip(min=1e-30)
    rays = views.rays(np.array([[0], [rows - 1]]), np.linspace(0, columns - 1, 5)).reshape(
        -1, 10, 3
    )
    along = dot(rays, forward[:, None])
    steep = along < math.cos(math.radians(_STEEPEST)) * length(rays)
    if steep.any() or (geometry.is_cone and run.min() <= geometry.image_radius):
        raise InputError(
            "FBP needs views that go around one axis, from outside the image, and these do not. "
            "Use --model anyview or tv."
        )
    zoom, lean = geometry.detector_spacing / geometry.ray_spacing, np.radians(geometry.axis_tilt)
    source = views.source if geometry.is_cone else vectors[:, :3]
    level = (views.source + zoom * inward) * [1, 1, 0] if geometry.is_cone else 0 * inward
    reach = dot(level - views.source, forward)[:, None]
    reach = reach / (length(rays[..., :2]) if views.bend else along)
    heights = views.source[:, 2:] + reach * rays[..., 2]
    spacing = geometry.row_spacing / math.cos(lean)
    count = math.ceil(np.ptp(heights, axis=1).max() / spacing - 1e-3) + 1
    level[:, 2] = (heights.min(axis=1) + heights.max(axis=1)) / 2
    detector = Detector(geometry.detector_array.columns, Axis(count, spacing), bool(views.bend))
    u, v = geometry.detector_spacing * np.cross(forward, [0, 0, 1]), 0 * level + [0, 0, spacing]
    poses = poses_of(np.hstack([source, level - geometry.detector_offset * u, u, v]), detector)
    near, far = (float(run.mean()), zoom * float(run.mean())) if geometry.is_cone else (None, None)
    orbit = Orbit(geometry.orbit.angles, near, far, geometry.orbit.heights, poses=poses)
    return geometry.with_parts(orbit, detector)


class Resampling:
    """The resampling of projections (batch, rows, views, columns) from one detector to another.

    Both have the same sources. With `alike`, the first view's resampling serves all.
    """

    def __init__(self, source: Geometry, target: Geometry, alike: bool = False) -> None:
        self.source, self.target, self.alike = source, target, alike

    @cached_property
    def _grid(self) -> Tensor:
        source, target = self.source.placed_views(), self.target.placed_views()
        rows, grids = np.arange(target.shape[0])[:, None], []
        for view in range(1 if self.alike else len(target)):
            places = source[[view]].locate(target[[view]].rays(rows))
            shares = (np.stack(places, axis=-1) + 0.5) / source.shape
            grids.append(np.nan_to_num(2 * shares[..., ::-1] - 1).clip(-2, 2).astype(np.float32))
        return torch.from_numpy(np.concatenate(grids))

    def _pages(self, stack: Tensor) -> tuple[Tensor, Tensor]:
        """The views as a batch of pictures, with a grid for each. MPS cannot sample cubics."""
        stack = stack.cpu() if stack.device.type == "mps" else stack
        pages = stack.transpose(1, 2).flatten(0, 1)[:, None].contiguous()
        grid = self._grid.to(pages).expand(len(stack), stack.shape[2], -1, -1, -1)
        return pages, grid.flatten(0, 1)

    @staticmethod
    def _like(stack: Tensor, pages: Tensor) -> Tensor:
        views = pages[:, 0].unflatten(0, (len(stack), -1))
        return views.transpose(1, 2).contiguous().to(stack.device)

    def __call__(self, stack: Tensor) -> Tensor:
        sampled = functional.grid_sample(*self._pages(stack), "bicubic", "border", False)
        return self._like(stack, sampled)

    def transposed(self, stack: Tensor) -> Tensor:
        pages, grid = self._pages(stack)
        source = self.source
        shape = pages.new_zeros(len(pages), 1, source.detector_rows, source.detector_count)
        spread, _ = torch.ops.aten.grid_sampler_2d_backward(
            pages, shape, grid, _CUBIC, _REPEAT_EDGES, False, [True, False]
        )
        return self._like(stack, spread)
