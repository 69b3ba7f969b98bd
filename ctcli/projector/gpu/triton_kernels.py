# mypy: disable-error-code="assignment"
"""The GPU's kernels. Each gathers, or with TRANSPOSE scatters the same weights with atomic adds."""

import triton
import triton.language as tl


@triton.jit
def sample(
    line: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    stride: tl.tensor,
    live: tl.tensor,
    value: tl.tensor,
    transpose: tl.constexpr,
) -> tl.tensor:
    """Linear interpolation in a line that is zero beyond its ends, or its transpose for `value`."""
    position = tl.minimum(tl.maximum(position, -2.0), size + 1.0)
    whole = tl.floor(position)
    cell, share = whole.to(tl.int32), position - whole
    has_left = live & (cell >= 0) & (cell < size)
    has_right = live & (cell >= -1) & (cell < size - 1)
    left = line + cell * stride
    if transpose:
        tl.atomic_add(left, value * (1 - share), mask=has_left, sem="relaxed")
        tl.atomic_add(left + stride, value * share, mask=has_right, sem="relaxed")
        result = value
    else:
        result = (
            tl.load(left, mask=has_left, other=0.0) * (1 - share)
            + tl.load(left + stride, mask=has_right, other=0.0) * share
        )
    return result


@triton.jit
def rays(
    image: tl.tensor,
    sinogram: tl.tensor,
    steeps: tl.tensor,
    table: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    transpose: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Project or back project `block` rays of one slice. `table` comes from `centred_rays`."""
    ray, index = tl.program_id(0) * block + tl.arange(0, block), tl.program_id(1).to(tl.int64)
    live = ray < count
    steep = tl.load(steeps + ray, mask=live, other=0) != 0
    middle = tl.load(table + ray, mask=live, other=0.0)
    slope = tl.load(table + count + ray, mask=live, other=0.0)
    length = tl.load(table + 2 * count + ray, mask=live, other=0.0)
    steps, size = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    along, across = tl.where(steep, columns, 1), tl.where(steep, 1, columns)
    pixels, measured = image + index * rows * columns, sinogram + index * count + ray
    value, total = length, tl.zeros([block], tl.float32)
    if transpose:
        value = length * tl.load(measured, mask=live, other=0.0)
    step, most = 0, tl.maximum(rows, columns)
    while step < most:
        position = middle + slope * (step - (steps - 1) * 0.5)
        total += sample(
            pixels + step * along, position, size, across, live & (step < steps), value, transpose
        )
        step += 1
    if not transpose:
        tl.store(measured, total * length, mask=live)


@triton.jit
def _arctangent(t: tl.tensor) -> tl.tensor:
    """The arctangent for |t| ≤ 1, by two halvings and a series, since the interpreter has none."""
    t = t / (1 + tl.sqrt(1 + t * t))
    t = t / (1 + tl.sqrt(1 + t * t))
    s = t * t
    return 4 * t * (1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s / 9))))


@triton.jit
def pixels(
    image: tl.tensor,
    sinogram: tl.tensor,
    turns: tl.tensor,
    ys: tl.tensor,
    xs: tl.tensor,
    views: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    center: tl.tensor,
    per_mm: tl.tensor,
    source: tl.tensor,
    fan: tl.constexpr,
    curved: tl.constexpr,
    transpose: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """FBP's back projection. One program takes `block` pixels of one slice."""
    pixel, index = tl.program_id(0) * block + tl.arange(0, block), tl.program_id(1).to(tl.int64)
    live = pixel < rows * columns
    x = tl.load(xs + pixel % columns, mask=live, other=0.0)
    y = tl.load(ys + pixel // columns, mask=live, other=0.0)
    place, line = image + index * rows * columns + pixel, sinogram + index * views * count
    value, total = tl.zeros([block], tl.float32), tl.zeros([block], tl.float32)
    if transpose:
        value = tl.load(place, mask=live, other=0.0)
    view = 0
    while view < views:
        cos, sin = tl.load(turns + 2 * view), tl.load(turns + 2 * view + 1)
        side, weight = x * cos + y * sin, tl.full([block], 1.0, tl.float32)
        if fan:
            depth = source - x * sin + y * cos
            if curved:
                squared = side * side + depth * depth
                side = 2 * source * _arctangent(side / (depth + tl.sqrt(squared)))
                weight = source * source / squared
            else:
                side, weight = source * side / depth, source * source / (depth * depth)
        total += weight * sample(
            line + view * count, side * per_mm + center, count, 1, live, value * weight, transpose
        )
        view += 1
    if not transpose:
        tl.store(place, total, mask=live)
