"""Image gradients, and the proximal step of isotropic total variation."""

from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.models.classical.volume_denoising import denoise_volume
from ctcli.projector.cpu.compiled import kernel, run, subroutine


def dual_step(dimensions: float) -> float:
    """The step size on TV's dual, just under the bound of 1 / (2 × dimensions)."""
    return 0.496 / dimensions


def gradient(x: Tensor) -> Tensor:
    """The forward differences of (batch, 1, *shape), one channel an axis, zero at the border."""
    return torch.cat([_padded(x.diff(dim=axis), axis, 0, 1) for axis in range(2, x.ndim)], dim=1)


def divergence(field: Tensor) -> Tensor:
    """The divergence of a field, which is minus the transpose of `gradient`."""
    terms = (
        _padded(_head(part, axis), axis, 1, 1).diff(dim=axis)
        for axis, part in enumerate(field.split(1, dim=1), 2)
    )
    return reduce(torch.add, terms)


def magnitude(field: Tensor) -> Tensor:
    """The length of a gradient at each pixel."""
    return reduce(torch.hypot, field.split(1, dim=1))


def _padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return functional.pad(x, (0, 0) * (x.ndim - 1 - axis) + (before, after))


class Denoiser:
    """A solver of argmin ½‖x − v‖² + weight · TV(x) over x ≥ 0, by projected dual gradients.

    The dual is kept from call to call. Inside an outer iteration, a few steps then suffice. In a
    volume, differences between slices count `upward` times as much as those in them.
    """

    def __init__(self, like: Tensor, steps: int, upward: float = 1.0) -> None:
        self.upward = upward
        self.step = dual_step(2 if like.ndim == 4 else 2 + upward**2)
        self.dual, self.steps = like.new_zeros(len(like), like.ndim - 2, *like.shape[2:]), steps

    def __call__(self, v: Tensor, weight: Tensor, out: Tensor | None = None) -> Tensor:
        """Denoise `v`, with a `weight` for each system. The result may overwrite `out`."""
        if v.device.type != "cpu":
            return self.with_tensors(v, weight)
        x = torch.empty_like(v, memory_format=torch.contiguous_format) if out is None else out
        given, result = v.contiguous().numpy()[:, 0], x.numpy()[:, 0]
        arrays = given, self.dual.numpy(), result, weight.flatten().numpy()
        systems, step = list(zip(*arrays, strict=True)), np.float32(self.step)
        if v.ndim == 4:
            run([partial(_denoise, *system, step / system[-1], self.steps) for system in systems])
        else:
            for system in systems:
                denoise_volume(*system, step / system[-1], self.steps, np.float32(self.upward))
        return x

    def with_tensors(self, v: Tensor, weight: Tensor) -> Tensor:
        """The same on any device. It works in place, since memory is what limits a GPU."""
        factors, duals = (self.upward, 1.0, 1.0)[5 - v.ndim :], self.dual.split(1, dim=1)
        axes = list(zip(range(2, v.ndim), factors, duals, strict=True))
        for remaining in reversed(range(self.steps + 1)):
            x = v.clone()
            for axis, factor, dual in axes:  # the dual is zero in each axis's last place
                x.addcmul_(dual, factor * weight)
                _tail(x, axis).addcmul_(_head(dual, axis), -factor * weight)
            x.clamp_(min=0)
            if remaining:
                for axis, factor, dual in axes:
                    _head(dual, axis).addcmul_(x.diff(dim=axis), factor * self.step / weight)
                x.zero_()
                for dual in duals:
                    x.addcmul_(dual, dual)
                self.dual.div_(x.sqrt_().clamp_(min=1))
        return x


def _head(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)


def _tail(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 1, x.shape[axis] - 1)


@subroutine
def _primal_row(v: Any, down: Any, above: Any, across: Any, x: Any, weight: Any) -> None:
    zero = np.float32(0)
    x[0] = max(v[0] + weight * (down[0] - above[0] + across[0]), zero)
    for j in range(len(v) - 1):
        k = np.uint64(j + 1)
        x[k] = max(v[k] + weight * (down[k] - above[k] + across[k] - across[j]), zero)


@subroutine
def _dual_row(x: Any, below: Any, down: Any, across: Any, step: Any) -> None:
    one, last = np.float32(1), len(x) - 1
    for j in range(last):
        a, b = down[j] + step * (below[j] - x[j]), across[j] + step * (x[np.uint64(j + 1)] - x[j])
        shrink = one / np.sqrt(max(a * a + b * b, one))
        down[j], across[j] = a * shrink, b * shrink
    down[last] = min(max(down[last] + step * (below[last] - x[last]), -one), one)


@kernel
def _denoise(v: Any, dual: Any, x: Any, weight: Any, step: Any, steps: int) -> None:
    """Do what `Denoiser.with_tensors` does, for one slice on the CPU.

    Each step trails the last by a row, so all stay in cache.
    """
    rows, nothing = len(v), np.zeros(v.shape[1], np.float32)
    for front in range(rows + 2 * steps + 1):
        for turn in range(steps + 1):
            i = front - 2 * turn
            if 0 <= i < rows:
                _primal_row(
                    v[i], dual[0, i], dual[0, i - 1] if i else nothing, dual[1, i], x[i], weight
                )
            if turn < steps and 1 <= i <= rows:
                _dual_row(x[i - 1], x[min(i, rows - 1)], dual[0, i - 1], dual[1, i - 1], step)
