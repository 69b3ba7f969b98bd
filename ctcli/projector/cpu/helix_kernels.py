"""A helix's weighted back projection on the CPU. `helix/weighted_fbp.py` has the model.

For a tile and a view, each column is resampled from rows to a line of slices once in each layer of
depth. A line of voxels then blends two such lines of each view in a family, in vector registers.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import cone_tiles as tiles
from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.cone_tiles import HEIGHT
from ctcli.projector.helix.weighted_fbp import BEYOND, FLAT, LEAST, PHASE

SIDE = 32  # the side of a patch, in pixels
_LEAST, _BEYOND, _PER_TAPER, _PHASE = map(np.float32, (LEAST, BEYOND, 1 / (1 - FLAT), PHASE))
_ZERO, _HALF, _ONE = map(np.float32, (0, 0.5, 1))


@inline
def _meet(scanner: Any, cos: Any, sin: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """A point's column, as a real number, and its layer."""
    per_mm, center, last, thickness = scanner
    column = min(max((x * cos + y * sin) * per_mm + center, _ZERO), last)
    return column, np.int32(np.floor((y * cos - x * sin) * (_ONE / thickness) + _PHASE))


@inline
def _rows(ray: Any, layer: int, thickness: Any, tile: int) -> tuple[Any, Any]:
    """The row that a tile's first slice meets in a layer, and the rows from slice to slice."""
    step = ray[1] / (ray[3] + (np.float32(layer) + _HALF - _PHASE) * thickness)
    return ray[0] + step * (np.float32(tile * HEIGHT) - ray[2]), step


@leaf
def _box(patch: Any, tables: Any, view: int, rows: int, box: Any) -> bool:
    """Put the patch's first column and first layer in `box`. Says whether the view sees it."""
    (tile, top, left, height, width), (ys, xs, turns, rays, scanner) = patch, tables
    lowest, highest, box[0], box[1] = np.float32(1e30), np.float32(-1e30), 2**30, 2**30
    for corner in range(4):
        x, y = xs[left + (width - 1) * (corner & 1)], ys[top + (height - 1) * (corner >> 1)]
        column, layer = _meet(scanner, turns[view, 0], turns[view, 1], x, y)
        box[0], box[1] = min(box[0], np.int64(column) - 1), min(box[1], layer - 1)
        first, step = _rows(rays[view, np.int64(column)], layer, scanner[3], tile)
        lowest, highest = min(lowest, first), max(highest, first + step * (HEIGHT - 1))
    reach = (_BEYOND + np.float32(0.1)) * rows / 2
    return bool(highest > rows / 2 - reach - 1 and lowest < rows / 2 + reach)


@leaf
def _mark(
    patch: Any, tables: Any, view: int, box: Any, wide: int, slots: Any, shares: Any, used: Any
) -> None:
    """Number each line of voxels by its layer and its column, and mark the lines that it blends."""
    (_, top, left, height, width), (ys, xs, turns, _, scanner) = patch, tables
    cos, sin, origin = turns[view, 0], turns[view, 1], np.int32(box[1] * wide + box[0])
    own = xs[left : left + width]
    for row in range(height):
        y, numbers, parts = ys[top + row], slots[row], shares[row]
        for n in range(width):
            column, layer = _meet(scanner, cos, sin, own[n], y)
            numbers[n] = layer * np.int32(wide) + np.int32(column) - origin
            parts[n] = column - np.float32(np.int32(column))
        for n in range(width):
            used[np.uint64(numbers[n])] = used[np.uint64(numbers[n] + 1)] = True


@leaf
def _lines(
    stack: Any,
    tables: Any,
    view: int,
    tile: int,
    box: Any,
    wide: int,
    used: Any,
    lines: Any,
    work: Any,
    step: int,
) -> None:
    """For each used line: 0 reads it with its weights, 1 clears it, and 2 adds it to the view."""
    (cells, shares, lows, highs), rays, thickness = work, tables[3], tables[4][3]
    rows = stack.shape[2]
    half, last, up = np.float32(rows / 2), np.float32(max(rows - 1.001, 0)), np.uint64(rows > 1)
    for slot in range(len(used)):
        if not used[slot]:
            continue
        column = box[0] + slot % wide
        first, pace = _rows(rays[view, column], box[1] + slot // wide, thickness, tile)
        values, weights, own = lines[slot, 0], lines[slot, 1], stack[view, column]
        for n in range(HEIGHT):
            row = first + pace * np.float32(n)
            off = abs(row + _HALF - half) * (_ONE / half)
            inside = min(max((_ONE - off) * _PER_TAPER, _ZERO), _ONE)
            weights[n] = inside * inside * (np.float32(3) - inside - inside)
            weights[n] += _LEAST * max(_BEYOND - off, _ZERO)
            row = min(max(row, _ZERO), last)
            cells[n], shares[n] = np.int32(row), row - np.float32(np.int32(row))
        if step == 0:
            for n in range(HEIGHT):
                lows[n], highs[n] = own[np.uint64(cells[n])], own[np.uint64(cells[n]) + up]
            for n in range(HEIGHT):
                values[n] = lows[n] + shares[n] * (highs[n] - lows[n])
        elif step == 1:
            values[:] = 0
        else:
            for n in range(HEIGHT):
                own[np.uint64(cells[n])] += values[n] * (_ONE - shares[n])
                own[np.uint64(cells[n]) + up] += values[n] * shares[n]


@leaf
def _blend(
    cells: Any, patch: Any, count: int, slots: Any, shares: Any, lines: Any, size: int, spread: bool
) -> None:
    """Add the weighted mean of `count` views to each line of voxels, or that line to the views."""
    for row in range(patch[3]):
        for n in range(patch[4]):
            sums, total = tiles.no_line(), tiles.filled(np.float32(1e-12))
            for view in range(count):
                at, share = 2 * (view * size + slots[view, row, n]), shares[view, row, n]
                weights = tiles.line(lines, at + 1)
                total = tiles.scaled(weights, _ONE, total)
                if not spread:
                    value = tiles.scaled(tiles.line(lines, at), _ONE - share, tiles.no_line())
                    value = tiles.scaled(tiles.line(lines, at + 2), share, value)
                    sums = simd.multiply_add(value, weights, sums)
            cell = (row + 1) * (patch[4] + 2) + n + 1
            own = tiles.line(cells, cell)
            if not spread:
                tiles.set_line(cells, cell, tiles.scaled(simd.divide(sums, total), _ONE, own))
            for view in range(count if spread else 0):
                at, share = 2 * (view * size + slots[view, row, n]), shares[view, row, n]
                part = simd.multiply_add(own, simd.divide(tiles.line(lines, at + 1), total), sums)
                tiles.set_line(lines, at, tiles.scaled(part, _ONE - share, tiles.line(lines, at)))
                tiles.set_line(lines, at + 2, tiles.scaled(part, share, tiles.line(lines, at + 2)))


@kernel
def sweep(
    volume: Any,
    patches: Any,
    stack: Any,
    tables: Any,
    members: Any,
    starts: Any,
    span: Any,
    spread: bool,
) -> None:
    """Write these patches from the families that begin at `starts`, or add the transpose to those.

    `span` is the most columns and the most layers that a patch covers.
    """
    most, wide, size = np.diff(starts).max(), span[0], span[0] * span[1]
    cells, flat = aligned_zeros((SIDE + 2) ** 2 * HEIGHT), aligned_zeros(most * size * 2 * HEIGHT)
    lines, used = flat.reshape(most, size, 2, HEIGHT), np.zeros((most, size), np.bool_)
    slots, shares = np.zeros((most, SIDE, SIDE), np.int32), np.zeros((most, SIDE, SIDE), np.float32)
    boxes, seeing = np.zeros((most, 2), np.int64), np.zeros(most, np.int64)
    work = (
        np.zeros(HEIGHT, np.uint32),
        aligned_zeros(HEIGHT),
        aligned_zeros(HEIGHT),
        aligned_zeros(HEIGHT),
    )
    for patch in patches:
        cells[:] = 0
        if spread:
            tiles.exchange(volume, patch, cells, False)
        for family in range(len(starts) - 1):
            count = 0
            for view in members[starts[family] : starts[family + 1]]:
                if _box(patch, tables, view, stack.shape[2], boxes[count]):
                    box, marks = boxes[count], used[count]
                    seeing[count], marks[:] = view, False
                    _mark(patch, tables, view, box, wide, slots[count], shares[count], marks)
                    _lines(
                        stack,
                        tables,
                        view,
                        patch[0],
                        box,
                        wide,
                        marks,
                        lines[count],
                        work,
                        int(spread),
                    )
                    count += 1
            if count:
                _blend(cells, patch, count, slots, shares, flat, size, spread)
            for n in range(count if spread else 0):
                _lines(
                    stack, tables, seeing[n], patch[0], boxes[n], wide, used[n], lines[n], work, 2
                )
        if not spread:
            tiles.exchange(volume, patch, cells, True)
