"""An upright detector's projection and its transpose on the CPU. `cone/layers.py` has the model."""

from typing import Any

import numpy as np

from ctcli.projector.cpu import cone_tiles as tiles
from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.cone_bands import hold, resample, rows_of
from ctcli.projector.cpu.cone_tiles import HEIGHT, PACKET, WIDTH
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
    cells: Any, state: Any, lines: Any, packets: Any, window: Any, bands: Any, first: int, last: int
) -> None:
    for layer in range(first, last + 1):
        _cross(cells, state, layer, lines, False)
        tiles.lines_to_packets(lines, 0, packets)
        resample(bands, layer, packets, 0, window, 0, True)


@leaf
def _spread(
    cells: Any, state: Any, lines: Any, packets: Any, window: Any, bands: Any, first: int, last: int
) -> None:
    for layer in range(first, last + 1):
        resample(bands, layer, window, 0, packets, 0, False)
        tiles.packets_to_lines(packets, lines, 0)
        _cross(cells, state, layer, lines, True)


@leaf
def _exchange(
    stack: Any, view: int, column: int, rows: Any, lengths: Any, window: Any, to_stack: bool
) -> None:
    """Move some rows of a packet between the window and the stack, times each ray's step."""
    steps, per_run = lengths[0][view, column:], lengths[2][view, column:]
    rises, count = lengths[1][view], min(WIDTH, len(steps))
    for row in range(rows[0], rows[1]):
        values, own, rise = stack[row, view, column:], window[row * WIDTH :], rises[row]
        if count == WIDTH:
            slope = simd.multiply_add(simd.load_at(per_run, 0, PACKET), _all(rise), _all(0))
            length = simd.root(simd.multiply_add(slope, slope, _all(1)))
            length = simd.multiply_add(length, simd.load_at(steps, 0, PACKET), _all(0))
            source, target = (own, values) if to_stack else (values, own)
            before = simd.load_at(values, 0, PACKET) if to_stack else _all(0)
            simd.store_at(
                target, 0, simd.multiply_add(simd.load_at(source, 0, PACKET), length, before)
            )
            continue
        for lane in range(count):
            step = steps[lane] * np.sqrt(np.float32(1) + (rise * per_run[lane]) ** 2)
            if to_stack:
                values[lane] += own[lane] * step
            else:
                own[lane] = values[lane] * step


@inline
def _all(value: Any) -> Any:
    return simd.splat(np.float32(value), PACKET)


@inline
def _buffers(patches: Any, rows: int) -> Any:
    cells = aligned_zeros((patches[:, 3].max() + 2) * (patches[:, 4].max() + 2) * HEIGHT)
    lines, packets = aligned_zeros(WIDTH * HEIGHT), aligned_zeros(HEIGHT * WIDTH)
    return cells, lines, packets, aligned_zeros(rows * WIDTH), np.zeros((WIDTH, 8), np.int64)


@kernel
def project(
    volume: Any, patches: Any, rays: Any, lengths: Any, bands: Any, begin: int, end: int, out: Any
) -> None:
    """Add the projections of views `begin` up to `end` to `out` (rows, views, columns)."""
    cells, lines, packets, window, state = _buffers(patches, len(out))
    for patch in patches:
        is_loaded = False
        for view in range(begin, end):
            near, far = hold(bands, patch[0], view)
            if near < far and not is_loaded:
                cells[:], is_loaded = 0, True
                tiles.exchange(volume, patch, cells, False)
            for column in range(0, out.shape[2] if near < far else 0, WIDTH):
                first, last = _enter(rays[view, column : column + WIDTH], patch, near, far, state)
                if first <= last:
                    _gather(cells, state, lines, packets, window, bands, first, last)
                    rows = rows_of(bands, first, last)
                    _exchange(out, view, column, rows, lengths, window, True)
                    window[rows[0] * WIDTH : rows[1] * WIDTH] = 0


@kernel
def backproject(volume: Any, patches: Any, rays: Any, lengths: Any, bands: Any, given: Any) -> None:
    """Write these patches of the volume, as the transpose of `project`."""
    cells, lines, packets, window, state = _buffers(patches, len(given))
    for patch in patches:
        cells[:] = 0
        for view in range(given.shape[1]):
            near, far = hold(bands, patch[0], view)
            for column in range(0, given.shape[2] if near < far else 0, WIDTH):
                first, last = _enter(rays[view, column : column + WIDTH], patch, near, far, state)
                if first <= last:
                    rows = rows_of(bands, first, last)
                    _exchange(given, view, column, rows, lengths, window, False)
                    _spread(cells, state, lines, packets, window, bands, first, last)
        tiles.exchange(volume, patch, cells, True)
