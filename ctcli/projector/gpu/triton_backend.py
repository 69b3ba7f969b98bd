"""The CUDA backend. Triton comes with PyTorch's CUDA wheels, and needs a C compiler."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ctcli.projector.backend import Backend, pixel_grid
from ctcli.projector.gpu import triton_kernels
from ctcli.projector.rays import centred_rays

BLOCK = 128
_INTERPRETER_BLOCK = 4096  # the interpreter runs programs one by one, in Python
_MOST_SLICES = 65_535  # CUDA's limit on a grid's second axis


def block_size(tensor: Tensor) -> int:
    """How many rays or pixels one program takes."""
    return BLOCK if tensor.is_cuda else _INTERPRETER_BLOCK


class TritonBackend(Backend):
    """The four maps as Triton kernels."""

    @cached_property
    def _rays(self) -> tuple[Tensor, Tensor]:
        steep, table = centred_rays(self.geometry)
        flags = torch.tensor(steep, dtype=torch.int8, device=self.device)
        return flags, torch.tensor(table, device=self.device)

    @cached_property
    def _grid(self) -> list[Tensor]:
        return [torch.tensor(array, device=self.device) for array in pixel_grid(self.geometry)]

    def _launches(
        self, image: Tensor, sinogram: Tensor, work: int
    ) -> Iterator[tuple[tuple[int, int], Tensor, Tensor, int]]:
        block = block_size(image)
        with torch.cuda.device(image.device if image.is_cuda else -1):
            parts = zip(image.split(_MOST_SLICES), sinogram.split(_MOST_SLICES), strict=True)
            for images, sinograms in parts:
                yield (math.ceil(work / block), len(images)), images, sinograms, block

    def _along_rays(self, image: Tensor, sinogram: Tensor, transpose: bool) -> None:
        count = math.prod(self.geometry.sinogram_shape)
        for grid, images, sinograms, block in self._launches(image, sinogram, count):
            triton_kernels.rays[grid](
                images, sinograms, *self._rays, count, *self.geometry.image_size, transpose, block
            )

    def _over_pixels(self, image: Tensor, sinogram: Tensor, transpose: bool) -> None:
        g = self.geometry
        fan, curved = g.beam == "fan", g.detector == "curved"
        scanner = float(g.center), 1 / g.ray_spacing, g.source_distance if fan else 0.0, fan, curved
        tables = *self._grid, *g.sinogram_shape, *g.image_size, *scanner
        pixels = math.prod(g.image_size)
        for grid, images, sinograms, block in self._launches(image, sinogram, pixels):
            triton_kernels.pixels[grid](images, sinograms, *tables, transpose, block)

    def project(self, image: Tensor) -> Tensor:
        sinogram = image.new_empty(len(image), *self.geometry.sinogram_shape)
        self._along_rays(image.contiguous(), sinogram, False)
        return sinogram

    def backproject(self, sinogram: Tensor) -> Tensor:
        image = sinogram.new_zeros(len(sinogram), *self.geometry.image_size)
        self._along_rays(image, sinogram.contiguous(), True)
        return image

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        image = sinogram.new_empty(len(sinogram), *self.geometry.image_size)
        self._over_pixels(image, sinogram.contiguous(), False)
        return image

    def project_pixels(self, image: Tensor) -> Tensor:
        sinogram = image.new_zeros(len(image), *self.geometry.sinogram_shape)
        self._over_pixels(image.contiguous(), sinogram, True)
        return sinogram
