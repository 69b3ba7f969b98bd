"""A tilted detector, as a resampling of an upright one that covers it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Floats, Geometry

_BORDER = 2  # elements that a cubic reads beyond its point
_CUBIC, _REPEAT_EDGES = 2, 1  # as torch numbers them


def upright(geometry: Geometry, border: int = _BORDER) -> Geometry:
    """The geometry with an untilted detector that holds the tilted one."""
    if not geometry.detector_tilt:
        return geometry
    last_row, last_column = geometry.detector_rows - 1, geometry.detector_count - 1
    corners = np.array([[0], [last_row]]), np.array([0, last_column])
    rows, columns = (
        range(math.floor(places.min() + 1e-6) - border, math.ceil(places.max() - 1e-6) + border + 1)
        for places in turned(geometry, *corners, geometry.detector_tilt)
    )
    return geometry.with_parts(replace(geometry.detector_array.cropped(rows, columns), tilt=0.0))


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


class Resampling:
    """The resampling of projections (batch, rows, views, columns) from one detector to another."""

    def __init__(self, source: Geometry, target: Geometry) -> None:
        self.source, self.target = source, target

    @cached_property
    def _grid(self) -> Tensor:
        source, target = self.source, self.target
        places = np.indices((target.detector_rows, target.detector_count), dtype=np.float64)
        angle = target.detector_tilt - source.detector_tilt
        rows, columns = turned(target, places[0], places[1], angle)
        x = (columns - target.center + source.center + 0.5) / source.detector_count
        y = (rows - target.row_center + source.row_center + 0.5) / source.detector_rows
        return torch.tensor(2 * np.stack([x, y], axis=-1) - 1, dtype=torch.float32)

    def _pages(self, stack: Tensor) -> tuple[Tensor, Tensor]:
        """The views as a batch of pictures, with a grid for each. MPS cannot sample cubics."""
        stack = stack.cpu() if stack.device.type == "mps" else stack
        pages = stack.transpose(1, 2).flatten(0, 1)[:, None].contiguous()
        return pages, self._grid.to(pages).expand(len(pages), -1, -1, -1)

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
