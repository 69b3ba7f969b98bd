"""The pieces that the kernels for an upright detector share.

A tile is a patch of the image, `HEIGHT` slices high. It is stored with z last, so that a step in
the plane is a few vector operations. Between slices and rows, the vectors run across a packet of
`WIDTH` detector columns instead, which all have the same weights.
"""

from itertools import product
from typing import Any

import numpy as np

from ctcli.projector.cone.slabs import runs
from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import inline, subroutine

HEIGHT, WIDTH = 32, 16
_LINE, PACKET = (0,) * (HEIGHT // 2), (0,) * (WIDTH // 2)


def patches_of(shape: tuple[int, ...], side: int) -> Any:
    """A volume's patches of at most `side` pixels a side, as (tile, top, left, rows, columns)."""
    tiles, (down, across) = range(-(-shape[0] // HEIGHT)), (runs(range(n), side) for n in shape[1:])
    return np.array(
        [(t, y.start, x.start, len(y), len(x)) for t, y, x in product(tiles, down, across)]
    )


@inline
def line(array: Any, number: int) -> Any:
    """Load a line of `HEIGHT` values along z."""
    return simd.load(array, 2 * number, _LINE)


@inline
def set_line(array: Any, number: int, values: Any) -> None:
    simd.store(array, 2 * number, values)


@inline
def scaled(values: Any, weight: Any, total: Any) -> Any:
    """A line times a number, plus another line."""
    return simd.multiply_add(values, simd.splat(weight, _LINE), total)


@inline
def filled(value: Any) -> Any:
    return simd.splat(value, _LINE)


@inline
def no_line() -> Any:
    return filled(np.float32(0))


@inline
def lines_to_packets(lines: Any, start: int, packets: Any) -> None:
    """Transpose the (WIDTH, HEIGHT) values from line `start` on into (HEIGHT, WIDTH) packets."""
    for column in range(0, WIDTH, 8):
        for z in range(0, HEIGHT, 8):
            at = (start + column) * HEIGHT + z
            simd.transpose_block(packets, z * WIDTH + column, WIDTH, lines, at, HEIGHT)


@inline
def packets_to_lines(packets: Any, lines: Any, start: int) -> None:
    for column in range(0, WIDTH, 8):
        for z in range(0, HEIGHT, 8):
            at = (start + column) * HEIGHT + z
            simd.transpose_block(lines, at, HEIGHT, packets, z * WIDTH + column, WIDTH)


@subroutine
def exchange(volume: Any, patch: Any, cells: Any, to_volume: bool) -> None:
    """Copy a tile out of the volume, or into it. `cells` has a border of one around the patch.

    A patch is (tile, top, left, rows, columns).
    """
    tile, top, left, rows, columns = patch
    flat, plane, pitch = volume.reshape(-1), volume.shape[1] * volume.shape[2], columns + 2
    height = min(HEIGHT, len(volume) - tile * HEIGHT)
    for row in range(rows):
        inside = tile * HEIGHT * plane + (top + row) * volume.shape[2] + left
        packed = ((row + 1) * pitch + 1) * HEIGHT
        for z in range(0, height, 8):
            whole = columns - columns % 8 if z + 8 <= height else 0
            for x in range(0, whole, 8):
                here, there = inside + z * plane + x, packed + x * HEIGHT + z
                if to_volume:
                    simd.transpose_block(flat, here, plane, cells, there, HEIGHT)
                else:
                    simd.transpose_block(cells, there, HEIGHT, flat, here, plane)
            for k in range(z, min(z + 8, height)):
                for x in range(whole, columns):
                    if to_volume:
                        flat[inside + k * plane + x] = cells[packed + x * HEIGHT + k]
                    else:
                        cells[packed + x * HEIGHT + k] = flat[inside + k * plane + x]
