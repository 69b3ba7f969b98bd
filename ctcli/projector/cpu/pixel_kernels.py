"""FBP's pixel-driven back projection and its transpose on the CPU.

Lanes lie in the last axis of the sinogram, and each view has a cell of zeros before it and
two after.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd, tiles
from ctcli.projector.cpu.compiled import aligned_zeros, kernel, subroutine

PARALLEL, FLAT, CURVED = 0, 1, 2
PADDING = 3


def _fit_arctangent() -> tuple[np.float32, ...]:
    """atan(t) / t as a polynomial in t² on [0, 1], since libm's arctangent does not vectorise."""
    t = np.cos(np.linspace(0, np.pi / 2, 200, endpoint=False))
    return tuple(np.polyfit(t * t, np.arctan(t) / t, 8).astype(np.float32))


_ARCTANGENT = _fit_arctangent()


@subroutine
def _locate(scanner: Any, turn: Any, y: Any, xs: Any, cells: Any, left: Any, right: Any) -> None:
    """Find the detector cell of each pixel of a row in one view, and its two weights."""
    kind, count = scanner[0], scanner[1]
    center, per_mm, source = scanner[2], scanner[3], scanner[4]
    cos, sin, one = turn[0], turn[1], np.float32(1)
    if kind == PARALLEL:
        for j in range(len(xs)):
            left[j], right[j] = xs[j] * cos + y * sin, one
    elif kind == FLAT:
        for j in range(len(xs)):
            zoom = source / (source - xs[j] * sin + y * cos)
            left[j], right[j] = (xs[j] * cos + y * sin) * zoom, zoom * zoom
    else:
        for j in range(len(xs)):
            side, depth = xs[j] * cos + y * sin, source - xs[j] * sin + y * cos
            squared = side * side + depth * depth
            half = side / (depth + np.sqrt(squared))  # the tangent of half the fan angle
            t, c = half * half, _ARCTANGENT
            series = (((c[0] * t + c[1]) * t + c[2]) * t + c[3]) * t + c[4]
            series = (((series * t + c[5]) * t + c[6]) * t + c[7]) * t + c[8]
            left[j], right[j] = (source + source) * half * series, source * source / squared
    for j in range(len(xs)):
        at = min(max(left[j] * per_mm + center + one, np.float32(0)), count + one)
        whole = np.floor(at)
        cells[j] = np.int32(whole)
        share = (at - whole) * right[j]
        left[j], right[j] = right[j] - share, share


@kernel
def backproject_pixels(
    sinogram: Any,
    scanner: Any,
    turns: Any,
    ys: Any,
    xs: Any,
    begin: int,
    end: int,
    image: Any,
    strides: Any,
    lanes: Any,
) -> None:
    """Add every view to rows `begin` to `end` of each lane's image."""
    width, columns, pitch = len(lanes), len(xs), np.int64(scanner[1]) + PADDING
    cells, left, right = np.empty(columns, np.int32), np.empty_like(xs), np.empty_like(xs)
    sums, blocks = aligned_zeros(2 * columns * width), aligned_zeros(width * tiles.BLOCK**2)
    tile = aligned_zeros(tiles.BLOCK * (columns + 2) * width)
    zero = simd.splat(np.float32(0), lanes)
    for top in range(begin, end, tiles.BLOCK):
        rows = min(tiles.BLOCK, end - top)
        tile[:] = 0
        for row in range(rows):
            sums[:] = 0
            for view in range(len(turns)):
                _locate(scanner, turns[view], ys[top + row], xs, cells, left, right)
                for j in range(columns):
                    values = simd.load(sinogram, view * pitch + cells[j], lanes)
                    weights = simd.blend(left[j], right[j], lanes)
                    total = simd.multiply_add(values, weights, simd.load(sums, 2 * j, lanes))
                    simd.store(sums, 2 * j, total)
            for j in range(columns):
                total = simd.load(sums, 2 * j, lanes)
                simd.add_halves(tile, row * (columns + 2) + j + 1, total, zero)
        tiles.unpack(image, strides, tile, top, rows, columns, columns + 2, blocks, lanes)


@kernel
def project_pixels(
    sinogram: Any,
    scanner: Any,
    turns: Any,
    ys: Any,
    xs: Any,
    begin: int,
    end: int,
    image: Any,
    strides: Any,
    lanes: Any,
) -> None:
    """The transpose: add rows `begin` to `end` of each lane's image to every view."""
    width, columns, pitch = len(lanes), len(xs), np.int64(scanner[1]) + PADDING
    cells, left, right = np.empty(columns, np.int32), np.empty_like(xs), np.empty_like(xs)
    tile = aligned_zeros(tiles.BLOCK * (columns + 2) * width)
    blocks = aligned_zeros(width * tiles.BLOCK**2)
    for top in range(begin, end, tiles.BLOCK):
        rows = min(tiles.BLOCK, end - top)
        tiles.pack(image, strides, tile, top, rows, columns, columns + 2, blocks, lanes)
        for view in range(len(turns)):
            for row in range(rows):
                _locate(scanner, turns[view], ys[top + row], xs, cells, left, right)
                # Neighbours share a cell, and a load that overlaps a pending store stalls.
                for phase in range(16):
                    for j in range(phase, columns, 16):
                        cell = view * pitch + cells[np.uint64(j)]
                        weights = simd.blend(left[np.uint64(j)], right[np.uint64(j)], lanes)
                        value = simd.load_twice(tile, row * (columns + 2) + j + 1, lanes)
                        total = simd.multiply_add(value, weights, simd.load(sinogram, cell, lanes))
                        simd.store(sinogram, cell, total)
