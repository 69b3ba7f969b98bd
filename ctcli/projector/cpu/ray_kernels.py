"""Joseph's method and its transpose on the CPU.

Every ray crosses one tile of rows before the next tile is packed, which keeps the tile in cache.
Positions are 32.32 fixed point, so both directions use the same weights to the last bit.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd, tiles
from ctcli.projector.cpu.compiled import aligned_zeros, kernel

_BITS = simd.FRACTION_BITS


@kernel
def project(
    image: Any,
    strides: Any,
    columns: int,
    begin: int,
    end: int,
    walks: Any,
    lengths: Any,
    targets: Any,
    sinogram: Any,
    lanes: Any,
) -> None:
    """Write what rows `begin` to `end` add to each ray into `sinogram` (slices, rays).

    `strides` is (origin, down, right) into the flat `image` for each lane, `walks` is (start,
    slope, first row, end row) for each ray, and `targets` says where in the sinogram each ray
    goes for each symmetry, or -1.
    """
    width = len(lanes)
    height, pitch = tiles.shape(columns, width)
    blocks = aligned_zeros(width * tiles.BLOCK**2)
    tile, sums = aligned_zeros(height * pitch * width), aligned_zeros(len(walks) * width)
    zero = simd.splat(np.float32(0), lanes)
    for top in range(begin, end, height):
        bottom = min(top + height, end)
        tiles.pack(image, strides, tile, top, bottom - top, columns, pitch, blocks, lanes)
        for ray in range(len(walks)):
            first = max(walks[ray, 2], top)
            steps = min(walks[ray, 3], bottom) - first
            if steps <= 0:
                continue
            at = walks[ray, 0] + first * walks[ray, 1] + ((first - top) * pitch << _BITS)
            step = walks[ray, 1] + (pitch << _BITS)
            even, odd = zero, zero  # two sums hide the latency of one
            for _ in range(steps >> 1):
                even = simd.multiply_add(
                    simd.load(tile, at >> _BITS, lanes), simd.hat(at, lanes), even
                )
                at += step
                odd = simd.multiply_add(
                    simd.load(tile, at >> _BITS, lanes), simd.hat(at, lanes), odd
                )
                at += step
            if steps & 1:
                even = simd.multiply_add(
                    simd.load(tile, at >> _BITS, lanes), simd.hat(at, lanes), even
                )
            simd.add_halves(sums, ray, even, odd)
    slices = len(sinogram)
    for ray in range(len(walks)):
        for copy in range(targets.shape[1]):
            if targets[ray, copy] >= 0:
                for index in range(slices):
                    total = sums[np.uint64(ray * width + copy * slices + index)]
                    sinogram[index, np.uint64(targets[ray, copy])] = total * lengths[ray]


@kernel
def backproject(
    image: Any,
    strides: Any,
    columns: int,
    begin: int,
    end: int,
    walks: Any,
    lengths: Any,
    targets: Any,
    sinogram: Any,
    lanes: Any,
) -> None:
    """The transpose of `project`: add to rows `begin` to `end` of each lane's image."""
    width, slices = len(lanes), len(sinogram)
    height, pitch = tiles.shape(columns, width)
    blocks = aligned_zeros(width * tiles.BLOCK**2)
    tile, values = aligned_zeros(height * pitch * width), aligned_zeros(len(walks) * width)
    for ray in range(len(walks)):
        for copy in range(targets.shape[1]):
            if targets[ray, copy] >= 0:
                for index in range(slices):
                    measured = sinogram[index, np.uint64(targets[ray, copy])]
                    values[np.uint64(ray * width + copy * slices + index)] = measured * lengths[ray]
    for top in range(begin, end, height):
        bottom = min(top + height, end)
        tile[:] = 0
        for ray in range(len(walks)):
            first = max(walks[ray, 2], top)
            steps = min(walks[ray, 3], bottom) - first
            if steps <= 0:
                continue
            at = walks[ray, 0] + first * walks[ray, 1] + ((first - top) * pitch << _BITS)
            step = walks[ray, 1] + (pitch << _BITS)
            value = simd.load_twice(values, ray, lanes)
            for _ in range(steps):
                cells = simd.load(tile, at >> _BITS, lanes)
                simd.store(tile, at >> _BITS, simd.multiply_add(value, simd.hat(at, lanes), cells))
                at += step
        tiles.unpack(image, strides, tile, top, bottom - top, columns, pitch, blocks, lanes)
