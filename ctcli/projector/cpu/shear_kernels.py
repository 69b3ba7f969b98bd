"""Summing slices onto the faces of any view on the CPU. `free/faces.py` has the model.

A face lies in `planes` as (q, p), and is summed a strip of p at a time. Vectors first run along the
slice's rows, to blend two of them for each p. After a transposition they run along p, to blend two
columns for each q.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.simd import FRACTION_BITS as BITS
from ctcli.projector.free.faces import STRIP

SLAB = 16  # slices, which stay in the cache while every face takes them
_LINE = (0,) * (STRIP // 2)
_ONE, _FRACTION, _UNIT = float(2**BITS), 2**BITS - 1, np.float32(2.0**-BITS)
# The columns of a face's whole numbers, and of its real ones.
AT, PITCH, WIDTH, HEIGHT, FIRST, END = range(6)
SOURCE, SOURCE_B, SOURCE_C, LOW_B, LOW_C, STEP = range(6)


@inline
def _scaled(values: Any, weight: Any, total: Any) -> Any:
    return simd.multiply_add(values, simd.splat(weight, _LINE), total)


@inline
def _nothing() -> Any:
    return simd.splat(np.float32(0), _LINE)


@inline
def _add(array: Any, at: int, values: Any, weight: Any) -> None:
    simd.store_at(array, at, _scaled(values, weight, simd.load_at(array, at, _LINE)))


@inline
def _blended(array: Any, at: int, apart: int, share: Any, total: Any) -> Any:
    total = _scaled(simd.load_at(array, at, _LINE), np.float32(1) - share, total)
    return _scaled(simd.load_at(array, at + apart, _LINE), share, total)


@inline
def _transpose(target: Any, at: int, source: Any, start: int) -> None:
    for row in range(0, STRIP, 8):
        for column in range(0, STRIP, 8):
            here, there = at + column * STRIP + row, start + row * STRIP + column
            simd.transpose_block(target, here, STRIP, source, there, STRIP)


@inline
def _strip(
    cells: Any,
    page: int,
    sizes: Any,
    planes: Any,
    at: int,
    pitch: int,
    height: int,
    place: Any,
    work: Any,
    spread: bool,
) -> None:
    """Add one slice to one strip of a face, or the strip to the slice.

    `place` is where the strip's first sample lies in the slice, and the step between samples. The
    slice has a row of zeros before it and two after, and a column of zeros on either side.
    """
    (rows, columns, width), (b, c, step), (lines, packets, starts, shares) = sizes, place, work
    if b + step * (STRIP - 1) <= -1 or b >= rows:
        return
    q, end = int((-1 - c) / step) + 1 if c <= -1 else 0, height
    fixed, pace = int((c + 1 + step * q) * _ONE), int(step * _ONE)
    fixed, last = max(fixed, 0), (columns + 1) << BITS
    if q >= end or fixed >= last:
        return
    end = min(end, q + (last - fixed - 1) // pace + 1)
    for lane in range(STRIP):
        row = min(max(b + 1 + step * lane, 0.0), rows + 1.0)
        starts[lane], shares[lane] = page + np.int64(row) * width, row - np.int64(row)
    # A block's packets follow the last one of the block before, so that any two are neighbours.
    simd.store_at(packets, STRIP * STRIP, _nothing())
    stop = (fixed + pace * (end - q - 1) >> BITS) + 2
    for left in range((fixed >> BITS) // 8 * 8, stop, STRIP):
        simd.store_at(packets, 0, simd.load_at(packets, STRIP * STRIP, _LINE))
        if spread:
            for n in range(1, STRIP + 1):
                simd.store_at(packets, n * STRIP, _nothing())
        else:
            for lane in range(STRIP):
                line = _blended(cells, starts[lane] + left, width, shares[lane], _nothing())
                simd.store_at(lines, lane * STRIP, line)
            _transpose(packets, STRIP, lines, 0)
        origin = left if spread else left - 1
        while q < end and fixed < (origin + STRIP) << BITS:
            here, share = ((fixed >> BITS) - origin) * STRIP, np.float32(fixed & _FRACTION) * _UNIT
            values = simd.load_at(planes, at + q * pitch, _LINE)
            if spread:
                _add(packets, here, values, np.float32(1) - share)
                _add(packets, here + STRIP, values, share)
            else:
                simd.store_at(planes, at + q * pitch, _blended(packets, here, STRIP, share, values))
            q, fixed = q + 1, fixed + pace
        if spread:
            _transpose(lines, 0, packets, 0)
            for lane in range(STRIP):
                line = simd.load_at(lines, lane * STRIP, _LINE)
                _add(cells, starts[lane] + left, line, np.float32(1) - shares[lane])
                _add(cells, starts[lane] + left + width, line, shares[lane])


@inline
def _faces(
    cells: Any,
    first: int,
    end: int,
    sizes: Any,
    whole: Any,
    real: Any,
    planes: Any,
    work: Any,
    spread: bool,
) -> None:
    page = (sizes[0] + 3) * sizes[2]
    for n in range(len(whole)):
        face, ray = whole[n], real[n]
        for p in range(0, face[WIDTH], STRIP):
            for index in range(max(first, face[FIRST]), min(end, face[END])):
                depth = abs(index - ray[SOURCE])
                b = ray[SOURCE_B] + (ray[LOW_B] + ray[STEP] * p) * depth
                place = b, ray[SOURCE_C] + ray[LOW_C] * depth, max(ray[STEP] * depth, 1e-9)
                at, pitch, height = face[AT] + p, face[PITCH], face[HEIGHT]
                _strip(
                    cells,
                    (index - first) * page,
                    sizes,
                    planes,
                    at,
                    pitch,
                    height,
                    place,
                    work,
                    spread,
                )


@leaf
def _gather(
    cells: Any, first: int, end: int, sizes: Any, whole: Any, real: Any, planes: Any, work: Any
) -> None:
    _faces(cells, first, end, sizes, whole, real, planes, work, False)


@leaf
def _spread(
    cells: Any, first: int, end: int, sizes: Any, whole: Any, real: Any, planes: Any, work: Any
) -> None:
    _faces(cells, first, end, sizes, whole, real, planes, work, True)


@leaf
def _exchange(volume: Any, axis: int, first: int, end: int, slab: Any, to_volume: bool) -> None:
    """Copy some slices across an axis into the slab, or add the slab to them."""
    if axis == 2:
        for b in range(volume.shape[0]):
            for c in range(volume.shape[1]):
                line = volume[b, c, first:end]
                for n in range(len(line)):
                    if to_volume:
                        line[n] += slab[n, b + 1, c + 1]
                    else:
                        slab[n, b + 1, c + 1] = line[n]
        return
    for n in range(end - first):
        for b in range(volume.shape[1 - axis]):
            line = volume[b, first + n] if axis else volume[first + n, b]
            cells = slab[n, b + 1, 1:]
            for c in range(len(line)):
                if to_volume:
                    line[c] += cells[c]
                else:
                    cells[c] = line[c]


@kernel
def shear(
    volume: Any, axis: int, begin: int, end: int, whole: Any, real: Any, planes: Any, spread: bool
) -> None:
    """Add the slices `begin` up to `end` across an axis to these faces, or the faces to them."""
    rows, columns = volume.shape[0 if axis else 1], volume.shape[1 if axis == 2 else 2]
    width = (columns + STRIP + 17) // 32 * 32 + 48  # an odd number of cache lines
    cells = aligned_zeros(SLAB * (rows + 3) * width)
    slab, sizes = cells.reshape(SLAB, rows + 3, width), (rows, columns, width)
    lines, packets = aligned_zeros(STRIP * STRIP), aligned_zeros((STRIP + 1) * STRIP)
    work = lines, packets, np.zeros(STRIP, np.int64), np.zeros(STRIP, np.float32)
    for first in range(begin, end, SLAB):
        last = min(first + SLAB, end)
        if spread:
            cells[:] = 0
            _spread(cells, first, last, sizes, whole, real, planes, work)
        _exchange(volume, axis, first, last, slab, spread)
        if not spread:
            _gather(cells, first, last, sizes, whole, real, planes, work)
