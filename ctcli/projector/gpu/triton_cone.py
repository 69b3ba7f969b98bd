"""A flat panel on a circle, on CUDA."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.cone.layers import Layers, slant
from ctcli.projector.gpu import triton_cone_kernels as kernels
from ctcli.projector.gpu.torch_cone import centred_paths
from ctcli.projector.gpu.triton_backend import block_size


class TritonCone(Backend):
    """The four maps of a cone beam, as Triton kernels."""

    def _tensors(self, *arrays: np.ndarray) -> list[Tensor]:
        return [torch.tensor(array.astype(np.float32), device=self.device) for array in arrays]

    @cached_property
    def _rays(self) -> tuple[Any, ...]:
        g, layers = self.geometry, Layers.of(self.geometry)
        (steep, table), steps = centred_paths(layers), layers.steps()
        return (
            torch.tensor(steep, dtype=torch.int8, device=self.device),
            *self._tensors(table, slant(g)[:, 0], steps),
            *(len(steps), len(steep), g.detector_count, *g.image_shape),
            *(float(g.row_center), float(g.slice_center), math.ceil(1 + max(steps.max(), 1))),
        )

    @cached_property
    def _voxels(self) -> tuple[Any, ...]:
        g, layers = self.geometry, Layers.of(self.geometry)
        scanner = g.center, 1 / g.ray_spacing, g.source_distance, layers.near, 1 / layers.thickness
        return (
            *self._tensors(*pixel_grid(g), layers.steps()),
            *(*g.data_shape, *g.image_size),
            *map(float, (*scanner, g.row_center, g.slice_center)),
            math.ceil(1 + max(1 / layers.steps().min(), 1)),
        )

    def _launch(self, along_rays: bool, given: Tensor, to_views: bool) -> Tensor:
        g, given = self.geometry, given.contiguous()
        out = given.new_zeros(len(given), *(g.data_shape if to_views else g.image_shape))
        planes, *plane = g.data_shape if along_rays else g.image_shape
        kernel = kernels.rays if along_rays else kernels.voxels
        tables = self._rays if along_rays else self._voxels
        block = block_size(given)
        with torch.cuda.device(given.device if given.is_cuda else -1):
            for pair in zip(*((given, out) if to_views else (out, given)), strict=True):
                grid = math.ceil(math.prod(plane) / block), planes
                kernel[grid](*pair, *tables, along_rays != to_views, block)
        return out

    def project(self, image: Tensor) -> Tensor:
        return self._launch(True, image, to_views=True)

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._launch(True, sinogram, to_views=False)

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        return self._launch(False, sinogram, to_views=False)

    def project_pixels(self, image: Tensor) -> Tensor:
        return self._launch(False, image, to_views=True)
