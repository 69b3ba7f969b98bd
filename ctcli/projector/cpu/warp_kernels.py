"""Resampling the faces of any view onto its detector on the CPU, and the transpose."""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import inline, kernel, leaf
from ctcli.projector.cpu.shear_kernels import AT, HEIGHT, PITCH, WIDTH
from ctcli.projector.free.faces import FAVOUR

_FOUR = (0, 0)
_FAVOUR = tuple(np.float32(weight) for weight in FAVOUR)


@leaf
def _places(
    basis: Any,
    warp: Any,
    kind: int,
    face: Any,
    profile: Any,
    spacing: Any,
    row: int,
    found: Any,
    weights: Any,
) -> None:
    """For a row's rays through one face: their first samples, and their cubics' weights.

    The weights along q hold the length of a step. Other rays get the sample -1.
    """
    (across, sag), r, one = profile, np.float32(row), np.float32(1)
    width, height, pitch = (
        np.float32(face[WIDTH] - 2),
        np.float32(face[HEIGHT] - 2),
        np.int32(face[PITCH]),
    )
    z0, y0, x0 = (
        basis[0, 0] + r * basis[3, 0],
        basis[0, 1] + r * basis[3, 1],
        basis[0, 2] + r * basis[3, 2],
    )
    w0, p0, q0 = (
        warp[0, 0] + r * warp[3, 0],
        warp[0, 1] + r * warp[3, 1],
        warp[0, 2] + r * warp[3, 2],
    )
    z1, y1, x1, z2, y2, x2 = (
        basis[1, 0],
        basis[1, 1],
        basis[1, 2],
        basis[2, 0],
        basis[2, 1],
        basis[2, 2],
    )
    w1, p1, q1, w2, p2, q2 = warp[1, 0], warp[1, 1], warp[1, 2], warp[2, 0], warp[2, 1], warp[2, 2]
    sz, sy, sx = spacing[0], spacing[1], spacing[2]
    ps, qs, lengths = weights[0], weights[1], weights[2]
    for n in range(len(across)):
        a, s = across[n], sag[n]
        z, y, x = z0 + a * z1 + s * z2, y0 + a * y1 + s * y2, x0 + a * x1 + s * x2
        w = w0 + a * w1 + s * w2
        per = one / max(w, np.float32(1e-6))
        p, q = (p0 + a * p1 + s * p2) * per, (q0 + a * q1 + s * q2) * per
        along_z, along_y, along_x = abs(z) * _FAVOUR[0], abs(y) * _FAVOUR[1], abs(x) * _FAVOUR[2]
        own = 2 if along_x > max(along_z, along_y) else 1 if along_y > along_z else 0
        inside = (own == kind) & (w > 0) & (p >= one) & (p < width) & (q >= one) & (q < height)
        p, q = min(max(p, one), width), min(max(q, one), height)
        found[n] = (np.int32(q) - 1) * pitch + np.int32(p) - 1 if inside else -1
        ps[n], qs[n] = p - np.float32(np.int32(p)), q - np.float32(np.int32(q))
        lengths[n] = np.sqrt((z * sz) ** 2 + (y * sy) ** 2 + (x * sx) ** 2) * per


@inline
def _cubic(f: Any) -> Any:
    """Catmull and Rom's four weights, as a vector."""
    x, half = simd.splat(f, _FOUR), np.float32(0.5)
    total = simd.multiply_add(
        simd.four(-half, 3 * half, -3 * half, half),
        x,
        simd.four(2 * half, -5 * half, 4 * half, -half),
    )
    total = simd.multiply_add(total, x, simd.four(-half, 0 * half, half, 0 * half))
    return simd.multiply_add(total, x, simd.four(0 * half, 2 * half, 0 * half, 0 * half))


@inline
def _sample(planes: Any, face: Any, found: Any, weights: Any, values: Any, spread: bool) -> None:
    pitch, zero = face[PITCH], simd.splat(np.float32(0), _FOUR)
    for n in range(len(values)):
        if found[n] < 0:
            continue
        at, along, down = face[AT] + found[n], _cubic(weights[0, n]), _cubic(weights[1, n])
        if spread:
            along = simd.multiply_add(along, simd.splat(values[n] * weights[2, n], _FOUR), zero)
        total = zero
        for k in range(4):
            line, weight = (
                simd.load_at(planes, at + k * pitch, _FOUR),
                simd.splat(simd.lane(down, k), _FOUR),
            )
            if spread:
                simd.store_at(planes, at + k * pitch, simd.multiply_add(along, weight, line))
            else:
                total = simd.multiply_add(line, weight, total)
        if not spread:
            total = simd.multiply_add(total, along, zero)
            ends = (
                simd.lane(total, 0) + simd.lane(total, 2),
                simd.lane(total, 1) + simd.lane(total, 3),
            )
            values[n] = (ends[0] + ends[1]) * weights[2, n]


@kernel
def warp(
    planes: Any,
    whole: Any,
    kinds: Any,
    bases: Any,
    warps: Any,
    profile: Any,
    spacing: Any,
    stack: Any,
    spread: bool,
) -> None:
    """Resample some faces onto their views in `stack`, or add the transpose to the faces.

    `kinds` has each face's view and axis.
    """
    found, weights = np.zeros(stack.shape[2], np.int32), np.zeros((3, stack.shape[2]), np.float32)
    for n in range(len(whole)):
        view, axis, face = kinds[n, 0], kinds[n, 1], whole[n]
        for row in range(len(stack)):
            _places(bases[view], warps[n], axis, face, profile, spacing, row, found, weights)
            if spread:
                _sample(planes, face, found, weights, stack[row, view], True)
            else:
                _sample(planes, face, found, weights, stack[row, view], False)
