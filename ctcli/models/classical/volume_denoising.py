"""TV denoising of one volume on the CPU. The dual's axes are up, down and across."""

from functools import partial
from typing import Any

import numpy as np
import torch

from ctcli.projector.cpu.compiled import kernel, run, spans, subroutine


def denoise_volume(
    v: Any, dual: Any, x: Any, weight: Any, step: Any, steps: int, upward: Any
) -> None:
    """Write the denoised volume into `x`, and update `dual` in place."""
    parts = spans(len(v), torch.get_num_threads())
    for turn in range(steps + 1):
        # A part's first slice reads the dual of the part below, so it is made before that moves.
        for first, _ in parts:
            _sweep(v, dual, x, weight, step, upward, first, first + 1, first, False)
        moving = turn < steps
        sweep = partial(_sweep, v, dual, x, weight, step, upward)
        run([partial(sweep, a + 1, b, a, moving) for a, b in parts])


@subroutine
def _primal(v: Any, dual: Any, x: Any, z: int, weight: Any, upward: Any, nothing: Any) -> None:
    zero = np.float32(0)
    for i in range(v.shape[1]):
        given, out, up, down, across = v[z, i], x[z, i], dual[0, z, i], dual[1, z, i], dual[2, z, i]
        under, above = dual[0, z - 1, i] if z else nothing, dual[1, z, i - 1] if i else nothing
        flow = upward * (up[0] - under[0]) + down[0] - above[0] + across[0]
        out[0] = max(given[0] + weight * flow, zero)
        for j in range(len(given) - 1):
            k = np.uint64(j + 1)
            flow = upward * (up[k] - under[k]) + down[k] - above[k] + across[k] - across[j]
            out[k] = max(given[k] + weight * flow, zero)


@subroutine
def _dual(dual: Any, x: Any, z: int, step: Any, upward: Any) -> None:
    one, rows, last = np.float32(1), x.shape[1], x.shape[2] - 1
    for i in range(rows):
        own, over, below = x[z, i], x[min(z + 1, len(x) - 1), i], x[z, min(i + 1, rows - 1)]
        up, down, across = dual[0, z, i], dual[1, z, i], dual[2, z, i]
        for j in range(last):
            a, b = up[j] + step * upward * (over[j] - own[j]), down[j] + step * (below[j] - own[j])
            c = across[j] + step * (own[np.uint64(j + 1)] - own[j])
            shrink = one / np.sqrt(max(a * a + b * b + c * c, one))
            up[j], down[j], across[j] = a * shrink, b * shrink, c * shrink
        a = up[last] + step * upward * (over[last] - own[last])
        b = down[last] + step * (below[last] - own[last])
        shrink = one / np.sqrt(max(a * a + b * b, one))
        up[last], down[last] = a * shrink, b * shrink


@kernel
def _sweep(
    v: Any,
    dual: Any,
    x: Any,
    weight: Any,
    step: Any,
    upward: Any,
    begin: int,
    end: int,
    first: int,
    moving: bool,
) -> None:
    """Update slices `begin` to `end` of the image, and one behind, the dual from `first` on."""
    nothing = np.zeros(v.shape[2], np.float32)
    for z in range(begin, end + 1):
        if z < end:
            _primal(v, dual, x, z, weight, upward, nothing)
        if moving and z > first:
            _dual(dual, x, z - 1, step, upward)
