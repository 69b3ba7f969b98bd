"""FDK's back projection and its transpose on the CPU.

For a tile and a view, each layer's packets are resampled from rows to slices once. A line of voxels
then blends two such lines. Rows past the detector's ends repeat its first and last.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import cone_tiles as tiles
from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.cone_bands import hold, resample, rows_of
from ctcli.projector.cpu.cone_tiles import HEIGHT, WIDTH

SIDE = 64  # the side of a patch, in pixels
_WIDTH = np.uint64(WIDTH)


@leaf
def _shadows(
    patch: Any, grid: Any, scanner: Any, view: int, count: int, found: Any, weights: Any
) -> Any:
    """Put each voxel line's layer and column in `found`, and its two columns' `weights`.

    Columns count from one before the detector. Returns the ranges of layers and of packets.
    """
    _, top, left, rows, columns = patch
    (views, ys, xs), (axis, per_depth, curved), one = grid, scanner, np.float32(1)
    side_x, side_y, side_0, depth_x, depth_y, depth_0, center, scale = views[view]
    xs, zero, limit = xs[left : left + columns], np.float32(0), np.float32(count + 1)
    for row in range(rows):
        layers, cells = found[0, row], found[1, row]
        this, following = weights[0, row], weights[1, row]
        side, depth = side_y * ys[top + row] + side_0, depth_y * ys[top + row] + (depth_0 - one)
        for n in range(columns):  # `following` holds side / depth, and `this` the depth less 1
            this[n] = depth + depth_x * xs[n]
            following[n] = (side + side_x * xs[n]) / (one + this[n])
        for n in range(columns if curved else 0):
            this[n] = (one + this[n]) * np.sqrt(one + following[n] ** 2) - one
            following[n] = np.arctan(following[n])
        for n in range(columns):
            place = min(max(following[n] * scale + center + one, zero), limit)
            layers[n], cells[n] = np.int32(axis + this[n] * per_depth), np.int32(place)
            weight = one / (one + this[n]) ** 2
            following[n] = (place - np.float32(cells[n])) * weight
            this[n] = weight - following[n]
    first = last = found[0, 0, 0]
    low = high = found[1, 0, 0]
    for row in range(rows):
        layers, cells = found[0, row], found[1, row]
        for n in range(columns):
            first, last = min(first, layers[n]), max(last, layers[n])
            low, high = min(low, cells[n]), max(high, cells[n])
    return first, last, max(low - 1, 0) // WIDTH, (high + 2) // WIDTH + 1


@inline
def _grown(buffer: Any, size: int) -> Any:
    return buffer if len(buffer) >= size else aligned_zeros(2 * size)


@leaf
def _window(
    stack: Any, view: int, low: int, high: int, left: int, right: int, window: Any, spread: bool
) -> None:
    """Copy some rows of some packets into `window` as (packet, row, lane), or add them back."""
    for row in range(low, high):
        values = stack[min(max(row, 0), len(stack) - 1), view]
        for packet in range(left, right):
            at, column = ((packet - left) * (high - low) + row - low) * WIDTH, packet * WIDTH - 1
            if not spread and 0 <= column <= len(values) - WIDTH:
                simd.copy_16(window, at, values, column)
                continue
            for lane in range(max(-column, 0), min(WIDTH, len(values) - column)):
                if spread:
                    values[np.uint64(column + lane)] += window[np.uint64(at + lane)]
                else:
                    window[np.uint64(at + lane)] = values[np.uint64(column + lane)]


@leaf
def _mark(
    found: Any, rows: int, columns: int, first: int, left: int, width: int, used: Any
) -> None:
    """Turn each voxel line's layer and column into the number of a line, and mark its packets."""
    for row in range(rows):
        layers, cells = found[0, row], found[1, row]
        for n in range(columns):
            cells[n] += ((layers[n] - first) * width - left) * WIDTH
        for n in range(columns):
            used[np.uint64(cells[n]) // _WIDTH] = used[np.uint64(cells[n] + 1) // _WIDTH] = 1


@leaf
def _resample(
    bands: Any, span: Any, used: Any, window: Any, packets: Any, lines: Any, spread: bool
) -> None:
    """Resample the window's rows to lines, or back, for each used packet of each layer."""
    first, last, width, height, low = span
    for layer in range(first, last + 1):
        for packet in range(width):
            slot, at = (layer - first) * width + packet, packet * height - low
            if used[slot] and spread:
                tiles.lines_to_packets(lines, slot * WIDTH, packets)
                resample(bands, layer, packets, 0, window, at, True)
            elif used[slot]:
                resample(bands, layer, window, at, packets, 0, False)
                tiles.packets_to_lines(packets, lines, slot * WIDTH)


@leaf
def _blend(
    cells: Any, rows: int, columns: int, found: Any, weights: Any, lines: Any, spread: bool
) -> None:
    """Add two neighbouring lines to each line of voxels, or that line to both of them."""
    for row in range(rows):
        places, this, following = found[1, row], weights[0, row], weights[1, row]
        for n in range(columns):
            cell, at = (row + 1) * (columns + 2) + n + 1, np.int64(places[n])
            own = tiles.line(cells, cell)
            if spread:
                tiles.set_line(lines, at, tiles.scaled(own, this[n], tiles.line(lines, at)))
                tiles.set_line(
                    lines, at + 1, tiles.scaled(own, following[n], tiles.line(lines, at + 1))
                )
            else:
                own = tiles.scaled(tiles.line(lines, at), this[n], own)
                tiles.set_line(
                    cells, cell, tiles.scaled(tiles.line(lines, at + 1), following[n], own)
                )


@inline
def _sweep(
    volume: Any,
    patches: Any,
    grid: Any,
    scanner: Any,
    bands: Any,
    begin: int,
    end: int,
    stack: Any,
    spread: bool,
) -> None:
    cells, packets = aligned_zeros((SIDE + 2) ** 2 * HEIGHT), aligned_zeros(HEIGHT * WIDTH)
    found, weights = np.zeros((2, SIDE, SIDE), np.int32), np.zeros((2, SIDE, SIDE), np.float32)
    window, lines, used = aligned_zeros(1), aligned_zeros(1), aligned_zeros(1)
    for patch in patches:
        tile, rows, columns = patch[0], patch[3], patch[4]
        cells[:] = 0
        if spread:
            tiles.exchange(volume, patch, cells, False)
        for view in range(begin, end):
            first, last, left, right = _shadows(
                patch, grid, scanner, view, stack.shape[2], found, weights
            )
            hold(bands, tile, view)
            low, high = rows_of(bands, first, last)
            width, height = right - left, high - low
            slots, span = (last - first + 1) * width, (first, last, width, height, low)
            window, used = _grown(window, width * height * WIDTH), _grown(used, slots)
            lines = _grown(lines, slots * WIDTH * HEIGHT)
            window[: width * height * WIDTH] = 0
            used[:slots] = 0
            _mark(found, rows, columns, first, left, width, used)
            if spread:
                lines[: slots * WIDTH * HEIGHT] = 0
            else:
                _window(stack, view, low, high, left, right, window, False)
                _resample(bands, span, used, window, packets, lines, False)
            _blend(cells, rows, columns, found, weights, lines, spread)
            if spread:
                _resample(bands, span, used, window, packets, lines, True)
                _window(stack, view, low, high, left, right, window, True)
        if not spread:
            tiles.exchange(volume, patch, cells, True)


@kernel
def backproject(volume: Any, patches: Any, grid: Any, scanner: Any, bands: Any, stack: Any) -> None:
    """Write these patches of the volume, from the filtered views in `stack`."""
    _sweep(volume, patches, grid, scanner, bands, 0, stack.shape[1], stack, False)


@kernel
def project(
    volume: Any,
    patches: Any,
    grid: Any,
    scanner: Any,
    bands: Any,
    begin: int,
    end: int,
    stack: Any,
) -> None:
    """The transpose of `backproject`: add to views `begin` up to `end` of `stack`."""
    _sweep(volume, patches, grid, scanner, bands, begin, end, stack, True)
