"""Any view on the CPU. Threads divide the views to project, and the slices to back project."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.backend import Rays
from ctcli.projector.cpu import shear_kernels as kernels
from ctcli.projector.cpu.compiled import run, spans, zeros
from ctcli.projector.cpu.warp_kernels import warp
from ctcli.projector.free.faces import STRIP, Faces

_SAMPLES_AT_ONCE = 2**24  # on the faces


@dataclass(frozen=True)
class _Batch:
    """The tables of some faces whose planes are held together."""

    whole: Any
    real: Any
    kinds: Any
    warps: Any
    samples: int

    def part(self, chosen: Any) -> "_Batch":
        whole, real, kinds, warps = self.whole, self.real, self.kinds, self.warps
        return _Batch(whole[chosen], real[chosen], kinds[chosen], warps[chosen], self.samples)

    def shares(self, parts: int) -> list["_Batch"]:
        return [self.part(slice(*span)) for span in spans(len(self.whole), parts)]

    def across(self, axis: int) -> "_Batch":
        return self.part(self.kinds[:, 1] == axis)


class NumbaFree(Rays):
    """The projection of any view and its transpose, on the CPU."""

    @cached_property
    def _plan(self) -> tuple[list[_Batch], Any, tuple[Any, ...]]:
        faces = Faces.of(self.geometry)
        pitch = -(-faces.size[:, 0] // STRIP) * STRIP + 16  # an odd number of cache lines
        starts = np.concatenate([[0], np.cumsum(pitch * faces.size[:, 1])])
        whole = np.ascontiguousarray(
            np.column_stack([starts[:-1], pitch, faces.size, faces.slices])
        )
        real = np.ascontiguousarray(np.column_stack([faces.sources(), faces.low, faces.pitch]))
        kinds, warps = (
            np.column_stack([faces.view, faces.axis]),
            faces.warps().astype(np.float32, "C"),
        )
        firsts = np.unique(starts[:-1] // _SAMPLES_AT_ONCE, return_index=True)[1].tolist()
        batches = []
        for a, b in pairwise([*firsts, len(faces)]):
            whole[a:b, kernels.AT] -= starts[a]
            batches.append(
                _Batch(whole[a:b], real[a:b], kinds[a:b], warps[a:b], starts[b] - starts[a])
            )
        profile = tuple(part.astype(np.float32) for part in faces.views.profile())
        return (
            batches,
            faces.bases().astype(np.float32, "C"),
            (profile, faces.spacing.astype(np.float32)),
        )

    def _warp(self, planes: Any, batch: _Batch, stack: Any, spread: bool) -> None:
        _, bases, detector = self._plan
        warp(planes, batch.whole, batch.kinds, bases, batch.warps, *detector, stack, spread)

    def project(self, image: Tensor) -> Tensor:
        out, batches = zeros(len(image), *self.geometry.data_shape), self._plan[0]
        planes = zeros(max((batch.samples for batch in batches), default=0)).numpy()

        def task(volume: Any, share: _Batch, stack: Any) -> None:
            _clear(planes, share)
            for axis, count in enumerate(volume.shape):
                if len((own := share.across(axis)).whole):
                    kernels.shear(volume, axis, 0, count, own.whole, own.real, planes, False)
            self._warp(planes, share, stack, False)

        for volume, stack in zip(
            image.detach().cpu().contiguous().numpy(), out.numpy(), strict=True
        ):
            for batch in batches:
                run(
                    [
                        partial(task, volume, share, stack)
                        for share in batch.shares(torch.get_num_threads())
                    ]
                )
        return out.to(image.device)

    def backproject(self, sinogram: Tensor) -> Tensor:
        out, batches = zeros(len(sinogram), *self.geometry.image_shape), self._plan[0]
        planes = zeros(max((batch.samples for batch in batches), default=0)).numpy()
        threads = torch.get_num_threads()

        def task(share: _Batch, stack: Any) -> None:
            _clear(planes, share)
            self._warp(planes, share, stack, True)

        for volume, stack in zip(
            out.numpy(), sinogram.detach().cpu().contiguous().numpy(), strict=True
        ):
            for batch in batches:
                run([partial(task, share, stack) for share in batch.shares(4 * threads)])
                for axis, count in enumerate(volume.shape):
                    own = batch.across(axis)
                    tables, parts = (own.whole, own.real, planes, True), spans(count, 2 * threads)
                    run(
                        [
                            partial(kernels.shear, volume, axis, *part, *tables)
                            for part in parts
                            if len(own.whole)
                        ]
                    )
        return out.to(sinogram.device)


def _clear(planes: Any, faces: _Batch) -> None:
    first, last = faces.whole[0], faces.whole[-1]
    planes[first[kernels.AT] : last[kernels.AT] + last[kernels.PITCH] * last[kernels.HEIGHT]] = 0
