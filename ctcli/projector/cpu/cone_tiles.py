"""The pieces that the cone beam's kernels share.

A tile is a patch of the image, `HEIGHT` slices high. It is stored with z last, so that a step in
the plane is a few vector operations. Between slices and rows, the vectors run across a packet of
`WIDTH` detector columns instead, which all have the same weights.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import inline, subroutine

HEIGHT, WIDTH = 32, 16
_LINE, _PACKET = (0,) * (HEIGHT // 2), (0,) * (WIDTH // 2)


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
def no_line() -> Any:
    return simd.splat(np.float32(0), _LINE)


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


@inline
def resample(
    band: Any,
    tile: int,
    layer: int,
    source: Any,
    source_at: int,
    target: Any,
    target_at: int,
    add: bool,
) -> None:
    """Apply one of a Band's matrices to packets. Input or output 0 is the packet at `..._at`."""
    taps, target_at = band.taps[tile, layer], target_at + band.begin[tile, layer]
    for n in range(band.outputs[tile, layer]):
        at = 2 * (source_at + np.int64(band.first[tile, layer, np.uint64(n)]))
        total = simd.splat(np.float32(0), _PACKET)
        if add:
            total = simd.load(target, 2 * (target_at + n), _PACKET)
        for tap in range(taps):
            weight = simd.splat(band.weights[tile, layer, np.uint64(n), np.uint64(tap)], _PACKET)
            total = simd.multiply_add(simd.load(source, at + 2 * tap, _PACKET), weight, total)
        simd.store(target, 2 * (target_at + n), total)


@inline
def rows_of(to_rows: Any, tile: int, near: int, far: int) -> tuple[int, int]:
    """The rows that see a tile between two layers, both included."""
    low = high = to_rows.begin[tile, near]
    for layer in range(near, far + 1):
        begin = to_rows.begin[tile, np.uint64(layer)]
        low, high = min(low, begin), max(high, begin + to_rows.outputs[tile, np.uint64(layer)])
    return low, high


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
