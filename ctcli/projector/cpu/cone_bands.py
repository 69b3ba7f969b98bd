"""The banded matrices by which the CPU kernels go between a tile's slices and the detector's rows.

They depend on the view, so a kernel works out each layer's when it first needs it. Views that
rise alike, as those of a circle do, share them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import inline, leaf
from ctcli.projector.cpu.cone_tiles import HEIGHT, PACKET


class Bands(NamedTuple):
    """Each layer's matrix for one tile and one view.

    The rows `low` up to `high` see the tile in a layer. Each output is the sum of `taps` inputs
    from `first[n]` on, each with its weight. Slices count from the tile's first, and rows from the
    detector's. For rays, a row is a mean of slices. For FDK, a slice is a mean of rows, and those
    go on past the detector's ends.
    """

    depths: Any
    rises: Any  # of each view, as `Layers.rises` gives them
    sizes: Any  # the slices, the rows, whether it is for rays, and whether the outputs are rows
    held: Any  # the tile's slices, and its view's rises with slices counted from its first
    low: Any
    high: Any
    taps: Any  # below 0 until the layer's weights are known
    first: Any
    weights: Any


def empty_bands(
    depths: Any, rises: Any, slices: int, rows: int, for_rays: bool, to_rows: bool
) -> Bands:
    """Room for the matrices of any tile and view."""
    steps = np.array([rises[:, 2].min() * depths[0], rises[:, 2].max() * depths[-1]])
    box = (1 if for_rays else steps) + steps.clip(min=1)
    seeing = int(np.max((HEIGHT + box) / steps)) + 3
    seeing = min(seeing, rows) if for_rays else seeing
    taps = min(box.max() + 1, HEIGHT) if to_rows else min(np.max(box / steps) + 1, seeing)
    outputs = -(-seeing // 8) * 8 if to_rows else HEIGHT
    low, high, counts = np.zeros((3, len(depths)), np.int64)
    return Bands(
        depths,
        rises,
        np.array([slices, rows, for_rays, to_rows]),
        np.zeros(4),
        low,
        high,
        counts,
        np.empty((len(depths), outputs), np.int32),
        np.empty((len(depths), int(taps), outputs), np.float32),
    )


@inline
def _map(bands: Any, layer: int) -> tuple[float, float, float, float]:
    """Where row 0 meets a layer, the slices in a row, a weight's cell, and its reach."""
    origin = bands.held[1] + bands.held[2] * bands.depths[layer]
    step = bands.held[3] * bands.depths[layer]
    cell = 1.0 if bands.sizes[2] else step
    return origin, step, cell, (cell + max(step, 1.0)) / 2


@leaf
def hold(bands: Any, tile: int, view: int) -> tuple[int, int]:
    """Turn to a tile and a view. Returns the range of layers in which some row sees the tile."""
    held, layers = bands.held, len(bands.depths)
    count = min(HEIGHT, bands.sizes[0] - tile * HEIGHT)
    level, first, step = (
        bands.rises[view, 0] - tile * HEIGHT,
        bands.rises[view, 1],
        bands.rises[view, 2],
    )
    moved = abs(first - held[2]) + abs(step - held[3]) * bands.sizes[1]
    if count != held[0] or abs(level - held[1]) + moved * bands.depths[layers - 1] > 1e-6:
        held[0], held[1], held[2], held[3] = count, level, first, step
        for layer in range(layers):
            origin, step, _, reach = _map(bands, layer)
            low = np.int64(np.floor((-reach - origin) / step)) + 1
            high = np.int64(np.ceil((count - 1 + reach - origin) / step))
            if bands.sizes[2]:
                low, high = min(max(low, 0), bands.sizes[1]), min(max(high, 0), bands.sizes[1])
            bands.low[layer], bands.high[layer], bands.taps[layer] = low, high, -1
    near, far = 0, layers
    while near < far and bands.low[near] == bands.high[near]:
        near += 1
    while near < far and bands.low[far - 1] == bands.high[far - 1]:
        far -= 1
    return near, far


@leaf
def _fill(bands: Any, layer: int) -> None:
    origin, step, cell, reach = _map(bands, layer)
    low, high, count = bands.low[layer], bands.high[layer], np.int32(bands.held[0])
    firsts, weights, to_rows = bands.first[layer], bands.weights[layer], bands.sizes[3]
    # Output n lies at `start + pace × n` among the inputs, which are `unit` slices apart.
    if to_rows:
        outputs, start, pace, unit, least, inputs = (
            high - low,
            origin + step * low,
            step,
            1.0,
            0,
            HEIGHT,
        )
    else:
        outputs, start, pace, unit = HEIGHT, -origin / step - low, 1 / step, step
        least, inputs = low, high - low
    taps = min(math.ceil(2 * reach / unit), inputs)
    bands.taps[layer] = taps
    share, zero, scale = np.float32(1 / max(step, 1.0)), np.float32(0), np.float32(unit)
    top, edge, back = np.float32(cell), np.float32(reach), np.float32(reach / unit)
    begin, apart, last = np.float32(start), np.float32(pace), np.float32(inputs - taps)
    rounded = (outputs + 7) // 8 * 8  # so that these loops are whole vectors
    for n in range(rounded):
        first = np.floor(begin + apart * np.float32(np.int32(n)) - back) + np.float32(1)
        firsts[n] = np.int32(min(max(first, zero), last)) + np.int32(least)
    for tap in range(taps):
        own, offset = weights[tap], np.int32(tap - least)
        for n in range(rounded):
            index = np.int32(firsts[n] + offset)
            distance = (begin + apart * np.float32(np.int32(n)) - np.float32(index)) * scale
            weight = min(max(edge - abs(distance), zero), top) * share
            own[n] = weight if (index if to_rows else np.int32(n)) < count else zero


@inline
def _apply(
    firsts: Any,
    weights: Any,
    taps: int,
    outputs: int,
    source: Any,
    source_at: int,
    target: Any,
    target_at: int,
    add: bool,
) -> None:
    for n in range(outputs):
        at = 2 * (source_at + np.int64(firsts[np.uint64(n)]))
        total = simd.splat(np.float32(0), PACKET)
        if add:
            total = simd.load(target, 2 * (target_at + n), PACKET)
        for tap in range(taps):
            weight = simd.splat(weights[np.uint64(tap), np.uint64(n)], PACKET)
            total = simd.multiply_add(simd.load(source, at + 2 * tap, PACKET), weight, total)
        simd.store(target, 2 * (target_at + n), total)


@inline
def resample(
    bands: Any, layer: int, source: Any, source_at: int, target: Any, target_at: int, add: bool
) -> None:
    """Apply a layer's matrix to packets. Input or output 0 is the packet at `..._at`."""
    if bands.taps[layer] < 0:
        _fill(bands, layer)
    taps, outputs = bands.taps[layer], HEIGHT
    if bands.sizes[3]:
        target_at, outputs = target_at + bands.low[layer], bands.high[layer] - bands.low[layer]
    firsts, weights = bands.first[layer], bands.weights[layer]
    if taps == 2:  # the usual numbers of taps get loops of their own, which are unrolled
        _apply(firsts, weights, 2, outputs, source, source_at, target, target_at, add)
    elif taps == 3:
        _apply(firsts, weights, 3, outputs, source, source_at, target, target_at, add)
    else:
        _apply(firsts, weights, taps, outputs, source, source_at, target, target_at, add)


@inline
def rows_of(bands: Any, near: int, far: int) -> tuple[int, int]:
    """The rows that see the tile between two layers, both included."""
    low = high = bands.low[near]
    for layer in range(near, far + 1):
        low, high = min(low, bands.low[np.uint64(layer)]), max(high, bands.high[np.uint64(layer)])
    return low, high
