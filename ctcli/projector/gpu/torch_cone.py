"""An upright detector in plain tensor operations. `cone/layers.py` has the model."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.cone.layers import Layers, overlap, slant
from ctcli.projector.gpu.torch_backend import split_position
from ctcli.projector.rays import centred_rays

# Where a view's samples come from and go to, and the weights of a cell and of the next one.
Samples = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]


def centred_paths(layers: Layers) -> tuple[np.ndarray, np.ndarray]:
    """`centred_rays`, with each ray's layer at the image's middle and its change in a step."""
    table, first, deeper = layers.paths()
    steep, walks = centred_rays(layers.geometry, table)
    middle = first + deeper * (np.where(steep, *layers.geometry.image_size) - 1) / 2
    return steep, np.vstack([walks, middle.clip(-1e6, 1e6), deeper]).astype(np.float32)


class TorchCone(Backend):
    """A view at a time, it sums lines along z by layer, then resamples the layers."""

    _last_taps: tuple[Any, list[tuple[Tensor, Tensor]]] = None, []

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array.astype(np.float32), device=self.device)

    @cached_property
    def _layers(self) -> Layers:
        return Layers.of(self.geometry)

    @cached_property
    def _rises(self) -> np.ndarray:
        return self._layers.rises()

    def _taps(self, for_rays: bool, view: int) -> list[tuple[Tensor, Tensor]]:
        """Each resampling tap's input index and weight, by layer and row, or for FDK by slice."""
        g, (level, first, step) = self.geometry, self._rises[view]
        key = for_rays, *np.round([level, 1e6 * first, 1e9 * step], 5).tolist()
        if self._last_taps[0] == key:  # all views of a circle are alike
            return self._last_taps[1]
        depths = self._layers.depths[:, None]
        origin, step = level + first * depths, step * depths
        cell = np.ones_like(step) if for_rays else step
        if for_rays:
            places, unit, size = origin + step * np.arange(g.detector_rows), cell, g.slice_count
        else:
            places, unit, size = (np.arange(g.slice_count) - origin) / step, step, g.detector_rows
        reach, taps = (cell + step.clip(min=1)) / 2 / unit, []
        for tap in range(math.ceil(2 * reach.max())):
            index = np.floor(places - reach) + 1 + tap
            weight = overlap((index - places) * unit, cell, step)
            weight *= (index >= 0) & (index < size) | (not for_rays)
            taps.append((self._tensor(index.clip(0, size - 1)).long(), self._tensor(weight)))
        self._last_taps = key, taps
        return taps

    @cached_property
    def _rays(self) -> tuple[Tensor, Tensor]:
        g, table = self.geometry, np.vstack(centred_paths(self._layers))
        return self._tensor(table.reshape(-1, *g.sinogram_shape, 1)), self._tensor(slant(g))

    @cached_property
    def _grid(self) -> list[Tensor]:
        return [*map(self._tensor, (self._layers.shadows(), *pixel_grid(self.geometry)[1:]))]

    def _crossings(self, view: int) -> Samples:
        """One view's samples, which map the padded image's cells to (layer, column)."""
        (rows, columns), count = self.geometry.image_size, self.geometry.detector_count
        steep, middle, slope, length, layer, deeper = self._rays[0][:, view]
        steep, index = steep > 0, torch.arange(max(rows, columns), device=self.device)
        steps, size = torch.where(steep, rows, columns), torch.where(steep, columns, rows)
        along, across = torch.where(steep, columns + 3, 1), torch.where(steep, 1, columns + 3)
        centred = index - (steps - 1) / 2
        position = torch.minimum((middle + slope * centred + 1).clamp(min=0), size + 1)
        cell = position.long() * across + (torch.minimum(index, steps - 1) + 1) * along
        layer = (layer + deeper * centred).long().clamp(0, len(self._layers.depths) - 1)
        slot = layer * count + torch.arange(count, device=self.device)[:, None]
        length, share = length * (index < steps), position - position.floor()
        return slot.flatten(), cell.flatten(), (cell + across).flatten(), *_pair(length, share)

    def _shadows(self, view: int) -> Samples:
        """One view's samples, which map (layer, padded column) to the image's pixels."""
        g, layers, (numbers, ys, xs) = self.geometry, self._layers, self._grid
        side_x, side_y, side, depth_x, depth_y, depth, center, scale = numbers[view]
        deeper = depth_x * xs + (depth_y * ys[:, None] + (depth - 1))
        place = (side_x * xs + (side_y * ys[:, None] + side)) / (1 + deeper)
        if layers.views.bend:
            deeper, place = (1 + deeper) * (1 + place**2).sqrt() - 1, place.atan()
        cell, share = split_position(place * scale + center, g.detector_count)
        axis, per_depth = (d / layers.thickness for d in (layers.axis - layers.near, layers.axis))
        cell = ((axis + deeper * per_depth).long() * (g.detector_count + 3) + cell).flatten()
        pixels = torch.arange(len(cell), device=self.device)
        return pixels, cell, cell + 1, *_pair((1 + deeper) ** -2, share)

    def project(self, image: Tensor) -> Tensor:
        (rows, views, count), layers = self.geometry.data_shape, len(self._layers.depths)
        out = image.new_zeros(len(image), rows, views, count)
        for volume, stack in zip(image, out, strict=True):
            lines = functional.pad(volume, (1, 2, 1, 2)).flatten(1).T.contiguous()
            for view in range(views):
                sums = _gather(lines, self._crossings(view), layers * count).view(layers, count, -1)
                for index, weight in _spanning(self._taps(True, view), count):
                    stack[:, view] += (sums.gather(2, index) * weight).sum(0).T
        return out * self._rays[1]

    def backproject(self, sinogram: Tensor) -> Tensor:
        (slices, rows, columns), count = self.geometry.image_shape, self.geometry.detector_count
        out = sinogram.new_zeros(len(sinogram), (rows + 3) * (columns + 3), slices)
        for lines, stack in zip(out, sinogram * self._rays[1], strict=True):
            for view, page in enumerate(stack.unbind(1)):
                sums = page.new_zeros(len(self._layers.depths), count, slices)
                for index, weight in _spanning(self._taps(True, view), count):
                    sums.scatter_add_(2, index, page.T * weight)
                _spread(lines, self._crossings(view), sums.flatten(0, 1))
        return out.mT.unflatten(2, (rows + 3, columns + 3))[..., 1:-2, 1:-2].contiguous()

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        (slices, rows, columns), layers = self.geometry.image_shape, len(self._layers.depths)
        out = sinogram.new_zeros(len(sinogram), rows * columns, slices)
        for lines, stack in zip(out, functional.pad(sinogram, (1, 2)), strict=True):
            for view, page in enumerate(stack.unbind(1)):
                sums = page.new_zeros(layers, slices, page.shape[1])
                for index, weight in self._taps(False, view):
                    sums += page[index] * weight[..., None]
                lines += _gather(sums.mT.flatten(0, 1), self._shadows(view), rows * columns)
        return out.mT.unflatten(2, (rows, columns)).contiguous()

    def project_pixels(self, image: Tensor) -> Tensor:
        (rows, views, count), layers = self.geometry.data_shape, len(self._layers.depths)
        out = image.new_zeros(len(image), views, rows, count + 3)
        for volume, pages in zip(image, out, strict=True):
            lines = volume.flatten(1).T.contiguous()
            for view, page in enumerate(pages):
                sums = lines.new_zeros(layers * (count + 3), len(volume))
                _spread(sums, self._shadows(view), lines)
                for index, weight in self._taps(False, view):
                    values = sums.view(layers, count + 3, -1).mT * weight[..., None]
                    page.index_add_(0, index.flatten(), values.flatten(0, 1))
        return out.transpose(1, 2)[..., 1:-2].contiguous()


def _pair(weight: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    return (weight * (1 - share)).reshape(-1, 1), (weight * share).reshape(-1, 1)


def _spanning(taps: list[tuple[Tensor, Tensor]], columns: int) -> Iterator[tuple[Tensor, Tensor]]:
    return ((index[:, None].expand(-1, columns, -1), weight[:, None]) for index, weight in taps)


def _gather(lines: Tensor, samples: Samples, count: int) -> Tensor:
    target, here, there, rest, share = samples
    values = lines[here] * rest + lines[there] * share
    return lines.new_zeros(count, lines.shape[1]).index_add_(0, target, values)


def _spread(lines: Tensor, samples: Samples, values: Tensor) -> None:
    target, here, there, rest, share = samples
    lines.index_add_(0, here, values[target] * rest).index_add_(0, there, values[target] * share)
