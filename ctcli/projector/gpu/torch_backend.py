"""Plain tensor operations in bounded memory: for Apple's MPS, and as the fallback anywhere."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.rays import centred_rays

_SAMPLES_AT_ONCE = 2**22

Samples = tuple[Tensor | slice, Tensor, Tensor, Tensor]


def split_position(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The cell and fraction in a line with one zero before it and two after."""
    position = (position + 1).clamp(0, size + 1)
    cell = position.floor()
    return cell.long(), position - cell


class TorchBackend(Backend):
    """The four maps in tensor operations, by linear interpolation between neighbouring cells."""

    @cached_property
    def _rays(self) -> list[tuple[Tensor, Tensor]]:
        """The indices and the (middle, slope, length) of the steep rays, and then of the rest."""
        steep, table = centred_rays(self.geometry)
        parts = (np.flatnonzero(steep), np.flatnonzero(~steep))
        tensor = partial(torch.as_tensor, device=self.device)
        return [(tensor(rays), tensor(table[:, rays])) for rays in parts]

    def _crossings(self, turned: int, slices: int) -> Iterator[Samples]:
        """Runs of rays, with their cells (rays, rows) in the flat padded image and both weights."""
        rows, columns = self.geometry.image_size[:: -1 if turned else 1]
        (numbers, table), steps = self._rays[turned], torch.arange(rows, device=self.device)
        for begin in range(0, len(numbers), size := max(1, _SAMPLES_AT_ONCE // (rows * slices))):
            middle, slope, length = table[:, begin : begin + size, None]
            cell, fraction = split_position(middle + slope * (steps - (rows - 1) / 2), columns)
            weights = length * (1 - fraction), length * fraction
            yield numbers[begin : begin + size], cell + steps * (columns + 3), *weights

    def project(self, image: Tensor) -> Tensor:
        sinogram = image.new_zeros(len(image), self.geometry.views * self.geometry.detector_count)
        for turned, view in enumerate((image, image.mT)):
            flat = functional.pad(view, (1, 2)).flatten(1)
            for rays, cell, left, right in self._crossings(turned, len(image)):
                sinogram[:, rays] = (flat[:, cell] * left + flat[:, cell + 1] * right).sum(-1)
        return sinogram.view(-1, *self.geometry.sinogram_shape)

    def backproject(self, sinogram: Tensor) -> Tensor:
        images, values = [], sinogram.flatten(1)
        for turned in (0, 1):
            rows, columns = self.geometry.image_size[:: -1 if turned else 1]
            flat = sinogram.new_zeros(len(sinogram), rows * (columns + 3))
            for rays, cell, left, right in self._crossings(turned, len(sinogram)):
                _spread(flat, values[:, rays, None], cell, left, right)
            images.append(flat.view(-1, rows, columns + 3)[..., 1:-2])
        return (images[0] + images[1].mT).contiguous()

    @cached_property
    def _grid(self) -> list[Tensor]:
        return [torch.as_tensor(array, device=self.device) for array in pixel_grid(self.geometry)]

    def _shadows(self, slices: int) -> Iterator[Samples]:
        """Runs of rows, with their cells (rows, columns, views) in the flat padded sinogram."""
        g, (turns, ys, xs) = self.geometry, self._grid
        views = min(g.views, max(1, _SAMPLES_AT_ONCE // (len(xs) * slices)))
        rows = max(1, _SAMPLES_AT_ONCE // (len(xs) * slices * views))
        for first in range(0, g.views, views):
            cos, sin = turns[first : first + views].T
            numbers = torch.arange(first, first + len(cos), device=self.device)
            offsets = numbers * (g.detector_count + 3)
            for top in range(0, len(ys), rows):
                x, y = xs[:, None], ys[top : top + rows, None, None]
                side, weight = x * cos + y * sin, x.new_ones(())
                if g.beam == "fan":
                    source, curved = g.source_distance, g.detector == "curved"
                    side, depth = side / source, 1 + (y * cos - x * sin) / source
                    weight = 1 / (depth**2 + side**2 * curved)
                    side = source * (torch.atan2(side, depth) if curved else side / depth)
                cell, fraction = split_position(side / g.ray_spacing + g.center, g.detector_count)
                weights = weight * (1 - fraction), weight * fraction
                yield slice(top, top + rows), cell + offsets, *weights

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        image = sinogram.new_zeros(len(sinogram), *self.geometry.image_size)
        flat = functional.pad(sinogram, (1, 2)).flatten(1)
        for rows, cell, left, right in self._shadows(len(sinogram)):
            image[:, rows] += (flat[:, cell] * left + flat[:, cell + 1] * right).sum(-1)
        return image

    def project_pixels(self, image: Tensor) -> Tensor:
        views, count = self.geometry.sinogram_shape
        flat = image.new_zeros(len(image), views * (count + 3))
        for rows, cell, left, right in self._shadows(len(image)):
            _spread(flat, image[:, rows, :, None], cell, left, right)
        return flat.view(-1, views, count + 3)[..., 1:-2].contiguous()


def _spread(flat: Tensor, values: Tensor, cell: Tensor, left: Tensor, right: Tensor) -> None:
    flat.index_add_(1, cell.flatten(), (values * left).flatten(1))
    flat.index_add_(1, cell.flatten() + 1, (values * right).flatten(1))
