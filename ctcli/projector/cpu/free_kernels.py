"""The projection of any view and its transpose on the CPU. `free/faces.py` has the model.

A face lies in `planes` as (q, p), and is summed a strip of p at a time. Vectors first run along the
slice's rows, to blend two of them for each p. After a transposition they run along p, to blend two
columns for each q.
"""

from typing import Any

import numpy as np

from ctcli.projector.cpu import simd
from ctcli.projector.cpu.compiled import aligned_zeros, inline, kernel, leaf
from ctcli.projector.cpu.simd import FRACTION_BITS as BITS
from ctcli.projector.free.faces import FAVOUR, STRIP

SLAB = 16  # slices, which stay in the cache while every face takes them
_LINE, _FOUR = (0,) * (STRIP // 2), (0, 0)
_ONE, _FRACTION, _UNIT = float(2**BITS), 2**BITS - 1, np.float32(2.0**-BITS)
_FAVOUR = tuple(np.float32(weight) for weight in FAVOUR)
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


@leaf
def _places(
    basis: Any,
    warp: Any,
    kind: int,
    face: Any,
    profile: Any,
    spacing: Any,
    row: int,
    found: Any,
    weights: Any,
) -> None:
    """For a row's rays through one face: their first samples, and their cubics' weights.

    The weights along q hold the length of a step. Other rays get the sample -1.
    """
    (across, sag), r, one = profile, np.float32(row), np.float32(1)
    width, height, pitch = (
        np.float32(face[WIDTH] - 2),
        np.float32(face[HEIGHT] - 2),
        np.int32(face[PITCH]),
    )
    z0, y0, x0 = (
        basis[0, 0] + r * basis[3, 0],
        basis[0, 1] + r * basis[3, 1],
        basis[0, 2] + r * basis[3, 2],
    )
    w0, p0, q0 = (
        warp[0, 0] + r * warp[3, 0],
        warp[0, 1] + r * warp[3, 1],
        warp[0, 2] + r * warp[3, 2],
    )
    z1, y1, x1, z2, y2, x2 = (
        basis[1, 0],
        basis[1, 1],
        basis[1, 2],
        basis[2, 0],
        basis[2, 1],
        basis[2, 2],
    )
    w1, p1, q1, w2, p2, q2 = warp[1, 0], warp[1, 1], warp[1, 2], warp[2, 0], warp[2, 1], warp[2, 2]
    sz, sy, sx = spacing[0], spacing[1], spacing[2]
    ps, qs, lengths = weights[0], weights[1], weights[2]
    for n in range(len(across)):
        a, s = across[n], sag[n]
        z, y, x = z0 + a * z1 + s * z2, y0 + a * y1 + s * y2, x0 + a * x1 + s * x2
        w = w0 + a * w1 + s * w2
        per = one / max(w, np.float32(1e-6))
        p, q = (p0 + a * p1 + s * p2) * per, (q0 + a * q1 + s * q2) * per
        along_z, along_y, along_x = abs(z) * _FAVOUR[0], abs(y) * _FAVOUR[1], abs(x) * _FAVOUR[2]
        own = 2 if along_x > max(along_z, along_y) else 1 if along_y > along_z else 0
        inside = (own == kind) & (w > 0) & (p >= one) & (p < width) & (q >= one) & (q < height)
        p, q = min(max(p, one), width), min(max(q, one), height)
        found[n] = (np.int32(q) - 1) * pitch + np.int32(p) - 1 if inside else -1
        ps[n], qs[n] = p - np.float32(np.int32(p)), q - np.float32(np.int32(q))
        lengths[n] = np.sqrt((z * sz) ** 2 + (y * sy) ** 2 + (x * sx) ** 2) * per


@inline
def _cubic(f: Any) -> Any:
    """Catmull and Rom's four weights, as a vector."""
    x, half = simd.splat(f, _FOUR), np.float32(0.5)
    total = simd.multiply_add(
        simd.four(-half, 3 * half, -3 * half, half),
        x,
        simd.four(2 * half, -5 * half, 4 * half, -half),
    )
    total = simd.multiply_add(total, x, simd.four(-half, 0 * half, half, 0 * half))
    return simd.multiply_add(total, x, simd.four(0 * half, 2 * half, 0 * half, 0 * half))


@inline
def _sample(planes: Any, face: Any, found: Any, weights: Any, values: Any, spread: bool) -> None:
    pitch, zero = face[PITCH], simd.splat(np.float32(0), _FOUR)
    for n in range(len(values)):
        if found[n] < 0:
            continue
        at, along, down = face[AT] + found[n], _cubic(weights[0, n]), _cubic(weights[1, n])
        if spread:
            along = simd.multiply_add(along, simd.splat(values[n] * weights[2, n], _FOUR), zero)
        total = zero
        for k in range(4):
            line, weight = (
                simd.load_at(planes, at + k * pitch, _FOUR),
                simd.splat(simd.lane(down, k), _FOUR),
            )
            if spread:
                simd.store_at(planes, at + k * pitch, simd.multiply_add(along, weight, line))
            else:
                total = simd.multiply_add(line, weight, total)
        if not spread:
            total = simd.multiply_add(total, along, zero)
            ends = (
                simd.lane(total, 0) + simd.lane(total, 2),
                simd.lane(total, 1) + simd.lane(total, 3),
            )
            values[n] = (ends[0] + ends[1]) * weights[2, n]


@kernel
def warp(
    planes: Any,
    whole: Any,
    kinds: Any,
    bases: Any,
    warps: Any,
    profile: Any,
    spacing: Any,
    stack: Any,
    spread: bool,
) -> None:
    """Resample some faces onto their views in `stack`, or add the transpose to the faces.

    `kinds` has each face's view and axis.
    """
    found, weights = np.zeros(stack.shape[2], np.int32), np.zeros((3, stack.shape[2]), np.float32)
    for n in range(len(whole)):
        view, axis, face = kinds[n, 0], kinds[n, 1], whole[n]
        for row in range(len(stack)):
            _places(bases[view], warps[n], axis, face, profile, spacing, row, found, weights)
            if spread:
                _sample(planes, face, found, weights, stack[row, view], True)
            else:
                _sample(planes, face, found, weights, stack[row, view], False)
