"""Running FBP's back projection on the CPU, where symmetric views share vector lanes."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ctcli.geometry import Geometry
from ctcli.projector.backend import pixel_grid
from ctcli.projector.cpu import pixel_kernels
from ctcli.projector.cpu.compiled import groups, run, spans
from ctcli.projector.cpu.symmetry import families, lane_strides, symmetries

_LANES = 8  # more would push a row's sums out of the first cache
_MOST_PARTS = 8


class PixelDriven:
    """FBP's back projection and its transpose, for one geometry."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, (views, count) = geometry, geometry.sinogram_shape
        group = symmetries(geometry)
        rays = np.stack([symmetry.rays for symmetry in group]).reshape(-1, views, count)
        leaders, targets = families(rays[:, :, 0] // count, np.arange(views))
        # This indexes a flat sinogram by (view, detector, copy). A repeated view gets a spare zero.
        rays = np.where(targets[..., None] < 0, views * count, rays[: len(targets), leaders])
        self.rays = rays.transpose(1, 2, 0)
        self.copies = np.array([(s.origin, s.down, s.right) for s in group[: len(targets)]])
        kind, source = pixel_kernels.PARALLEL, 0.0
        if geometry.beam == "fan":
            kind = pixel_kernels.CURVED if geometry.detector == "curved" else pixel_kernels.FLAT
            source = geometry.source_distance
        turns, ys, xs = pixel_grid(geometry)
        scanner = [kind, count, geometry.center, 1 / geometry.ray_spacing, source]
        self.tables = np.array(scanner, np.float32), turns[leaders], ys, xs

    def backproject_pixels(self, sinogram: Any) -> Any:
        flat = np.pad(sinogram.reshape(len(sinogram), -1), ((0, 0), (0, 1))).T
        image = np.zeros((len(sinogram), *self.geometry.image_size), np.float32)
        for group in groups(0, len(sinogram), _LANES // len(self.copies)):
            cells = self._cells(group)
            cells[:, 1:-2] = flat[self.rays, group]
            parts = [image[group], *(np.zeros_like(image[group]) for _ in self._spans()[1:])]
            self._run(pixel_kernels.backproject_pixels, [(cells, part) for part in parts])
            image[group] += sum(parts[1:])
        return image

    def project_pixels(self, image: Any) -> Any:
        flat = np.zeros((np.prod(self.geometry.sinogram_shape) + 1, len(image)), np.float32)
        for group in groups(0, len(image), _LANES // len(self.copies)):
            parts = [self._cells(group) for _ in self._spans()]
            self._run(pixel_kernels.project_pixels, [(part, image[group]) for part in parts])
            flat[self.rays, group] = sum(parts[1:], parts[0])[:, 1:-2]
        return np.ascontiguousarray(flat[:-1].T).reshape(-1, *self.geometry.sinogram_shape)

    def _cells(self, group: slice) -> Any:
        views, count, copies = self.rays.shape
        shape = views, count + pixel_kernels.PADDING, copies, group.stop - group.start
        return np.zeros(shape, np.float32)

    def _spans(self) -> list[tuple[int, int]]:
        rows = self.geometry.image_size[0]
        return spans(rows, min(torch.get_num_threads(), rows // 64, _MOST_PARTS))

    def _run(self, kernel: Any, pairs: list[tuple[Any, Any]]) -> None:
        image = pairs[0][1]
        strides = lane_strides(self.copies, len(image), image[0].size)
        lanes, tasks = (0,) * len(strides), []
        for (cells, image), span in zip(pairs, self._spans(), strict=True):
            arguments = cells.reshape(-1), *self.tables, *span, image.reshape(-1), strides, lanes
            tasks.append(partial(kernel, *arguments))
        run(tasks)
