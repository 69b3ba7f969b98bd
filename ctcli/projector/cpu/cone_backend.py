"""The cone beam on the CPU. Threads divide the views to project, and tiles to back project."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.cone import slabs
from ctcli.projector.cone.layers import Layers, slant
from ctcli.projector.cpu import cone_plan, cone_ray_kernels, cone_voxel_kernels
from ctcli.projector.cpu.compiled import run, spans
from ctcli.projector.cpu.cone_tiles import HEIGHT

_RAY_PATCH = 128  # pixels a side: such a tile stays in the cache while every view crosses it


@lru_cache(maxsize=4)
def _bands(geometry: Geometry, for_rays: bool) -> tuple[cone_plan.Band, cone_plan.Band]:
    return cone_plan.bands(geometry, Layers.of(geometry), for_rays)


class NumbaCone(Backend):
    """The four maps of a cone beam, on the CPU."""

    def _shared_bands(self, for_rays: bool) -> tuple[cone_plan.Band, cone_plan.Band]:
        """The resampling bands, which do not depend on the views, so a scan's parts share them."""
        return _bands(self.geometry.with_parts(self.geometry.orbit.at(0)), for_rays)

    def _patches(self, side: int) -> Any:
        tiles = range(-(-self.geometry.slice_count // HEIGHT))
        down, across = (slabs.runs(range(size), side) for size in self.geometry.image_size)
        return np.array(
            [(t, y.start, x.start, len(y), len(x)) for t, y, x in product(tiles, down, across)]
        )

    @cached_property
    def _rays(self) -> tuple[Any, ...]:
        geometry = self.geometry
        walks = cone_plan.walks(geometry, Layers.of(geometry))
        tables = *walks, slant(geometry).astype(np.float32), *self._shared_bands(True)
        return self._patches(_RAY_PATCH), *tables

    @cached_property
    def _voxels(self) -> tuple[Any, ...]:
        g, layers = self.geometry, Layers.of(self.geometry)
        scanner = g.source_distance, g.center, 1 / g.ray_spacing, layers.near, 1 / layers.thickness
        tables = tuple(pixel_grid(g)), tuple(map(np.float32, scanner)), *self._shared_bands(False)
        return self._patches(cone_voxel_kernels.SIDE), *tables

    def _to_views(self, kernel: Callable[..., None], image: Tensor, *tables: Any) -> Tensor:
        volumes = image.detach().cpu().contiguous().numpy()
        out = torch.zeros(len(image), *self.geometry.data_shape)
        parts = spans(self.geometry.views, torch.get_num_threads())
        pairs = zip(volumes, out.numpy(), strict=True)
        run([partial(kernel, volume, *tables, *views, y) for volume, y in pairs for views in parts])
        return out.to(image.device)

    def _to_volume(
        self, kernel: Callable[..., None], sinogram: Tensor, patches: Any, *tables: Any
    ) -> Tensor:
        stacks = sinogram.detach().cpu().contiguous().numpy()
        out = torch.empty(len(sinogram), *self.geometry.image_shape)
        parts = [patches[a:b] for a, b in spans(len(patches), 8 * torch.get_num_threads())]
        pairs = zip(out.numpy(), stacks, strict=True)
        run([partial(kernel, volume, part, *tables, y) for volume, y in pairs for part in parts])
        return out.to(sinogram.device)

    def project(self, image: Tensor) -> Tensor:
        return self._to_views(cone_ray_kernels.project, image, *self._rays[:-1])

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._to_volume(cone_ray_kernels.backproject, sinogram, *self._rays)

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        return self._to_volume(cone_voxel_kernels.backproject, sinogram, *self._voxels)

    def project_pixels(self, image: Tensor) -> Tensor:
        return self._to_views(cone_voxel_kernels.project, image, *self._voxels)
