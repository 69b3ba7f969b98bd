"""An upright detector on the CPU. Threads divide the views to project, and tiles to go back."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.cone.layers import Layers, slopes
from ctcli.projector.cpu import cone_ray_kernels, cone_voxel_kernels
from ctcli.projector.cpu.compiled import run, spans, zeros
from ctcli.projector.cpu.cone_bands import empty_bands
from ctcli.projector.cpu.cone_tiles import patches_of
from ctcli.projector.cpu.simd import FRACTION_BITS

_RAY_PATCH = 128  # pixels a side: such a tile stays in the cache while every view crosses it


class NumbaCone(Backend):
    """The four maps of an upright detector, on the CPU."""

    @cached_property
    def _layers(self) -> Layers:
        return Layers.of(self.geometry)

    @cached_property
    def _bands(self) -> Callable[[bool, bool], Any]:
        """Makes a thread's own matrices: for rays or not, and to rows or not."""
        g, layers = self.geometry, self._layers
        return partial(empty_bands, layers.depths, layers.rises(), g.slice_count, g.detector_rows)

    @cached_property
    def _rays(self) -> tuple[Any, ...]:
        """The patches, each path's walk, and what gives the length of each ray's step.

        A walk is its steepness flag, and its start and slope across the image and across the
        layers. Those four are fixed point, so both directions use the same weights.
        """
        (table, layer, deeper), shape = self._layers.paths(), self.geometry.sinogram_shape
        far = 2 * sum(self.geometry.image_size)
        fixed = [
            np.round(values * 2**FRACTION_BITS).astype(np.int64)
            for values in (table.start.clip(-far, far), table.slope, layer.clip(-1e8, 1e8), deeper)
        ]
        fixed[1][fixed[1] == 0] = 1
        walks = np.stack([table.steep, *fixed], axis=1).reshape(*shape, -1)
        lengths = table.length.reshape(shape), *slopes(self._layers.views)
        tables = tuple(np.ascontiguousarray(part, np.float32) for part in lengths)
        return patches_of(self.geometry.image_shape, _RAY_PATCH), walks, tables

    @cached_property
    def _voxels(self) -> tuple[Any, ...]:
        layers, (_, ys, xs) = self._layers, pixel_grid(self.geometry)
        in_layers = (layers.axis - layers.near) / layers.thickness, layers.axis / layers.thickness
        scanner = *map(np.float32, in_layers), bool(layers.views.bend)
        grid = layers.shadows().astype(np.float32), ys, xs
        return patches_of(self.geometry.image_shape, cone_voxel_kernels.SIDE), grid, scanner

    def _to_views(self, for_rays: bool, image: Tensor) -> Tensor:
        kernel = (cone_ray_kernels if for_rays else cone_voxel_kernels).project
        tables, bands = self._rays if for_rays else self._voxels, self._bands
        out = zeros(len(image), *self.geometry.data_shape)

        def task(volume: Any, views: tuple[int, int], y: Any) -> None:
            kernel(volume, *tables, bands(for_rays, True), *views, y)

        parts = spans(self.geometry.views, torch.get_num_threads())
        pairs = zip(image.detach().cpu().contiguous().numpy(), out.numpy(), strict=True)
        run([partial(task, volume, views, y) for volume, y in pairs for views in parts])
        return out.to(image.device)

    def _to_volume(self, for_rays: bool, sinogram: Tensor) -> Tensor:
        kernel = (cone_ray_kernels if for_rays else cone_voxel_kernels).backproject
        (patches, *tables), bands = self._rays if for_rays else self._voxels, self._bands
        out = zeros(len(sinogram), *self.geometry.image_shape)

        def task(volume: Any, part: Any, y: Any) -> None:
            kernel(volume, part, *tables, bands(for_rays, False), y)

        parts = [patches[a:b] for a, b in spans(len(patches), 8 * torch.get_num_threads())]
        pairs = zip(out.numpy(), sinogram.detach().cpu().contiguous().numpy(), strict=True)
        run([partial(task, volume, part, y) for volume, y in pairs for part in parts])
        return out.to(sinogram.device)

    def project(self, image: Tensor) -> Tensor:
        return self._to_views(True, image)

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._to_volume(True, sinogram)

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        return self._to_volume(False, sinogram)

    def project_pixels(self, image: Tensor) -> Tensor:
        return self._to_views(False, image)
