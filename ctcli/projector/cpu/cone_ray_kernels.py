"""The cone beam's projection and its transpose on the CPU. `cone/layers.py` has the model."""

from typing import Any

import numpy as np

from ctcli.projector.cpu import cone_tiles as tiles
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.cone_tiles import HEIGHT, WIDTH
from ctcli.projector.cpu.simd import FRACTION_BITS as BITS

# The columns of a packet's state, in which each ray walks away from the source.
_AT, _SLOPE, _CELL, _ALONG, _ACROSS, _DEPTH, _DEEPER, _END = range(8)
_FRACTION, _UNIT = 2**BITS - 1, np.float32(2.0**-BITS)


@inline
def _within(first: int, end: int, start: int, slope: int, low: int, high: int) -> tuple[int, int]:
    """The range of steps in which `start + slope × step` lies from `low` up to `high`."""
    if slope > 0:
        return max(first, -((start - low) // slope)), min(end, -((start - high) // slope))
    return max(first, (start - high) // -slope + 1), min(end, (start - low) // -slope + 1)


@leaf
def _enter(rays: Any, patch: Any, near: int, far: int, state: Any) -> tuple[int, int]:
    """Put each ray where it enters the patch, within the layers `near` up to `far`.

    Returns the first and the last layer that any of them meets.
    """
    _, top, left, rows, columns = patch
    lowest, highest = far, -1
    for lane in range(WIDTH):
        state[lane, _DEPTH] = state[lane, _END] = 0
    for lane in range(len(rays)):
        steep, start, slope, depth, deeper = rays[lane]
        origin, steps, side, size = (
            (top, rows, left, columns) if steep else (left, columns, top, rows)
        )
        along, across = (columns + 2, 1) if steep else (1, columns + 2)
        start += slope * origin - (side - 1 << BITS)
        depth += deeper * origin
        first, end = _within(0, steps, start, slope, 0, size + 1 << BITS)
        if first < end:
            first, end = _within(first, end, depth, deeper, near << BITS, far << BITS)
        if first >= end:
            continue
        step, sign = (first, 1) if deeper > 0 else (end - 1, -1)
        ray = state[lane]
        ray[_AT], ray[_SLOPE] = start + slope * step, sign * slope
        ray[_CELL], ray[_ALONG], ray[_ACROSS] = (step + 1) * along, sign * along, across
        ray[_DEPTH], ray[_DEEPER] = depth + deeper * step, sign * deeper
        ray[_END] = ray[_DEPTH] + ray[_DEEPER] * (end - first - 1) + 1
        lowest, highest = min(lowest, ray[_DEPTH] >> BITS), max(highest, ray[_END] - 1 >> BITS)
    return lowest, highest


@inline
def _cross(cells: Any, state: Any, layer: int, lines: Any, spread: bool) -> None:
    """Walk each ray through a layer. Sum the tile into the ray's line, or spread that over it."""
    for lane in range(WIDTH):
        at, cell, depth = state[lane, _AT], state[lane, _CELL], state[lane, _DEPTH]
        slope, along, across = state[lane, _SLOPE], state[lane, _ALONG], state[lane, _ACROSS]
        limit, deeper = min(layer + 1 << BITS, state[lane, _END]), state[lane, _DEEPER]
        values = tiles.line(lines, lane) if spread else tiles.no_line()
        while depth < limit:
            here, share = cell + (at >> BITS) * across, np.float32(at & _FRACTION) * _UNIT
            rest, there = np.float32(1) - share, here + across
            if spread:
                tiles.set_line(cells, here, tiles.scaled(values, rest, tiles.line(cells, here)))
                tiles.set_line(cells, there, tiles.scaled(values, share, tiles.line(cells, there)))
            else:
                values = tiles.scaled(tiles.line(cells, here), rest, values)
                values = tiles.scaled(tiles.line(cells, there), share, values)
            at, cell, depth = at + slope, cell + along, depth + deeper
        state[lane, _AT], state[lane, _CELL], state[lane, _DEPTH] = at, cell, depth
        if not spread:
            tiles.set_line(lines, lane, values)


@leaf
def _gather(
    cells: Any,
    state: Any,
    lines: Any,
    packets: Any,
    window: Any,
    to_rows: Any,
    tile: int,
    first: int,
    last: int,
) -> None:
    for layer in range(first, last + 1):
        _cross(cells, state, layer, lines, False)
        tiles.lines_to_packets(lines, 0, packets)
        tiles.resample(to_rows, tile, layer, packets, 0, window, 0, True)


@leaf
def _spread(
    cells: Any,
    state: Any,
    lines: Any,
    packets: Any,
    window: Any,
    to_slices: Any,
    tile: int,
    first: int,
    last: int,
) -> None:
    for layer in range(first, last + 1):
        tiles.resample(to_slices, tile, layer, window, 0, packets, 0, False)
        tiles.packets_to_lines(packets, lines, 0)
        _cross(cells, state, layer, lines, True)


@inline
def _seen_layers(to_rows: Any, tile: int) -> tuple[int, int]:
    near, far = 0, to_rows.outputs.shape[1]
    while near < far and to_rows.outputs[tile, near] == 0:
        near += 1
    while near < far and to_rows.outputs[tile, far - 1] == 0:
        far -= 1
    return near, far


@inline
def _buffers(patches: Any, rows: int) -> Any:
    cells = aligned_zeros((patches[:, 3].max() + 2) * (patches[:, 4].max() + 2) * HEIGHT)
    lines, packets = aligned_zeros(WIDTH * HEIGHT), aligned_zeros(HEIGHT * WIDTH)
    return cells, lines, packets, aligned_zeros(rows * WIDTH), np.zeros((WIDTH, 8), np.int64)


@kernel
def project(
    volume: Any,
    patches: Any,
    rays: Any,
    lengths: Any,
    slant: Any,
    to_rows: Any,
    begin: int,
    end: int,
    out: Any,
) -> None:
    """Add the projections of views `begin` up to `end` to `out` (rows, views, columns)."""
    cells, lines, packets, window, state = _buffers(patches, len(out))
    for patch in patches:
        tile = patch[0]
        near, far = _seen_layers(to_rows, tile)
        if near == far:
            continue
        cells[:] = 0
        tiles.exchange(volume, patch, cells, False)
        for view in range(begin, end):
            for column in range(0, out.shape[2], WIDTH):
                first, last = _enter(rays[view, column : column + WIDTH], patch, near, far, state)
                if first > last:
                    continue
                _gather(cells, state, lines, packets, window, to_rows, tile, first, last)
                low, high = tiles.rows_of(to_rows, tile, first, last)
                for row in range(low, high):
                    for lane in range(min(WIDTH, out.shape[2] - column)):
                        at, r = np.uint64(column + lane), np.uint64(row)
                        length = lengths[view, at] * slant[r, at]
                        out[r, view, at] += window[np.uint64(row * WIDTH + lane)] * length
                window[low * WIDTH : high * WIDTH] = 0


@kernel
def backproject(
    volume: Any,
    patches: Any,
    rays: Any,
    lengths: Any,
    slant: Any,
    to_rows: Any,
    to_slices: Any,
    given: Any,
) -> None:
    """Write these patches of the volume, as the transpose of `project`."""
    cells, lines, packets, window, state = _buffers(patches, len(given))
    for patch in patches:
        tile = patch[0]
        near, far = _seen_layers(to_rows, tile)
        cells[:] = 0
        for view in range(given.shape[1] if near < far else 0):
            for column in range(0, given.shape[2], WIDTH):
                first, last = _enter(rays[view, column : column + WIDTH], patch, near, far, state)
                if first > last:
                    continue
                low, high = tiles.rows_of(to_rows, tile, first, last)
                for row in range(low, high):
                    for lane in range(min(WIDTH, given.shape[2] - column)):
                        at, r = np.uint64(column + lane), np.uint64(row)
                        length = lengths[view, at] * slant[r, at]
                        window[np.uint64(row * WIDTH + lane)] = given[r, view, at] * length
                _spread(cells, state, lines, packets, window, to_slices, tile, first, last)
        tiles.exchange(volume, patch, cells, True)
