"""The CPU backend, which hands slices to the kernels in groups that fill lanes and threads."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.backend import Backend
from ctcli.projector.cpu import ray_kernels
from ctcli.projector.cpu.compiled import LANES, groups, run
from ctcli.projector.cpu.pixel_driven import PixelDriven
from ctcli.projector.cpu.plan import Sweep, plan
from ctcli.projector.cpu.symmetry import identity, symmetries
from ctcli.projector.rays import ray_table

_SAMPLES_A_THREAD = 200_000  # less work than this is done sooner than a thread wakes


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().contiguous().numpy()


class NumbaBackend(Backend):
    """The four maps of a parallel or fan beam, on the CPU."""

    @cached_property
    def _plain(self) -> list[Sweep]:
        return plan(ray_table(self.geometry), self.geometry.image_size, [identity(self.geometry)])

    @cached_property
    def _folded(self) -> list[Sweep]:
        return plan(ray_table(self.geometry), self.geometry.image_size, symmetries(self.geometry))

    def _jobs(self, slices: int) -> tuple[list[tuple[slice, list[Sweep]]], int]:
        """Groups of slices with their sweeps, and into how many runs of rows each is split.

        Eight slices or more fill the lanes alone. The rest fill them with their symmetric copies.
        """
        whole = slices - slices % 8
        jobs = [(group, self._plain) for group in groups(0, whole, LANES)]
        if whole < slices and self._folded:
            most = LANES // len(self._folded[0].copies)
            jobs += [(group, self._folded) for group in groups(whole, slices, most)]
        rows, columns = self.geometry.image_size
        worth = self.geometry.views * rows * columns // (8 * _SAMPLES_A_THREAD)
        return jobs, max(1, min(torch.get_num_threads() // max(len(jobs), 1), worth, 8))

    @staticmethod
    def _sweep(
        kernel: Any, image: Any, sinogram: Any, sweeps: list[Sweep], part: int, parts: int
    ) -> None:
        for sweep in sweeps:
            strides = sweep.strides(len(image))
            rows = sweep.rows * part // parts, sweep.rows * (part + 1) // parts
            rays, lanes = (sweep.walks, sweep.lengths, sweep.targets), (0,) * len(strides)
            kernel(image.reshape(-1), strides, sweep.columns, *rows, *rays, sinogram, lanes)

    def _apply(self, kernel: Any, given: Tensor, shape: tuple[int, int]) -> Tensor:
        source = _array(given).reshape(len(given), -1)
        jobs, parts = self._jobs(len(given))
        # Each run of rows has its own output, because every ray and every copy spans all runs.
        results = [np.zeros((len(given), shape[0] * shape[1]), np.float32) for _ in range(parts)]
        tasks = []
        for group, sweeps in jobs:
            for part, result in enumerate(results):
                pair = (source, result) if kernel is ray_kernels.project else (result, source)
                image, sinogram = (array[group] for array in pair)
                tasks.append(partial(self._sweep, kernel, image, sinogram, sweeps, part, parts))
        run(tasks)
        for result in results[1:]:
            results[0] += result
        return torch.from_numpy(results[0]).view(-1, *shape).to(given.device)

    def project(self, image: Tensor) -> Tensor:
        return self._apply(ray_kernels.project, image, self.geometry.sinogram_shape)

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._apply(ray_kernels.backproject, sinogram, self.geometry.image_size)

    @cached_property
    def _pixel_driven(self) -> PixelDriven:
        return PixelDriven(self.geometry)

    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        image = self._pixel_driven.backproject_pixels(_array(sinogram))
        return torch.from_numpy(image).to(sinogram.device)

    def project_pixels(self, image: Tensor) -> Tensor:
        return torch.from_numpy(self._pixel_driven.project_pixels(_array(image))).to(image.device)
