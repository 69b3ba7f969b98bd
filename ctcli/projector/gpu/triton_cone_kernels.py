# mypy: disable-error-code="assignment"
"""The cone beam's GPU kernels, for one volume. `cone/layers.py` has the model."""

import triton
import triton.language as tl

from ctcli.projector.gpu.triton_kernels import sample


@triton.jit
def _overlap(distance: tl.tensor, cell: tl.tensor, box: tl.tensor) -> tl.tensor:
    return tl.maximum(cell - tl.maximum(tl.abs(distance) - (box - cell) * 0.5, 0.0), 0.0) / box


@triton.jit
def rays(
    volume: tl.tensor,
    stack: tl.tensor,
    steeps: tl.tensor,
    table: tl.tensor,
    slant: tl.tensor,
    layer_steps: tl.tensor,
    layers: tl.tensor,
    count: tl.tensor,
    detector_count: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_center: tl.tensor,
    slice_center: tl.tensor,
    taps: tl.constexpr,
    transpose: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Project or back project `block` rays of one detector row in each program.

    `table` is that of `centred_rays`, followed by that of `centred_layers`.
    """
    ray, row = tl.program_id(0) * block + tl.arange(0, block), tl.program_id(1).to(tl.int64)
    live = ray < count
    steep = tl.load(steeps + ray, mask=live, other=0) != 0
    middle = tl.load(table + ray, mask=live, other=0.0)
    slope = tl.load(table + count + ray, mask=live, other=0.0)
    length = tl.load(table + 2 * count + ray, mask=live, other=0.0)
    length *= tl.load(slant + row * detector_count + ray % detector_count)
    depth = tl.load(table + 3 * count + ray, mask=live, other=0.0)
    deeper = tl.load(table + 4 * count + ray, mask=live, other=0.0)
    steps, size = tl.where(steep, rows, columns), tl.where(steep, columns, rows)
    along, across = tl.where(steep, columns, 1), tl.where(steep, 1, columns)
    measured, value, total = stack + row * count + ray, length, tl.zeros([block], tl.float32)
    if transpose:
        value = length * tl.load(measured, mask=live, other=0.0)
    step, most = 0, tl.maximum(rows, columns)
    while step < most:
        centred = step - (steps - 1) * 0.5
        layer = tl.minimum(tl.maximum((depth + deeper * centred).to(tl.int32), 0), layers - 1)
        rise = tl.load(layer_steps + layer)
        height, box = slice_center + rise * (row.to(tl.float32) - row_center), tl.maximum(rise, 1.0)
        first = tl.floor(height - (1 + box) * 0.5) + 1
        for tap in tl.static_range(taps):
            weight, z = _overlap(first + tap - height, 1.0, box), (first + tap).to(tl.int64)
            inside = live & (step < steps) & (z >= 0) & (z < slices) & (weight > 0)
            line, position = volume + z * rows * columns + step * along, middle + slope * centred
            total += weight * sample(
                line, position, size, across, inside, value * weight, transpose
            )
        step += 1
    if not transpose:
        tl.store(measured, total * length, mask=live)


@triton.jit
def voxels(
    volume: tl.tensor,
    stack: tl.tensor,
    turns: tl.tensor,
    ys: tl.tensor,
    xs: tl.tensor,
    layer_steps: tl.tensor,
    detector_rows: tl.tensor,
    views: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    center: tl.tensor,
    per_mm: tl.tensor,
    source: tl.tensor,
    near: tl.tensor,
    per_layer: tl.tensor,
    row_center: tl.tensor,
    slice_center: tl.tensor,
    taps: tl.constexpr,
    transpose: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """FDK's back projection. One program takes `block` pixels of one slice."""
    pixel, z = tl.program_id(0) * block + tl.arange(0, block), tl.program_id(1).to(tl.int64)
    live = pixel < rows * columns
    x = tl.load(xs + pixel % columns, mask=live, other=0.0)
    y = tl.load(ys + pixel // columns, mask=live, other=0.0)
    place = volume + z * rows * columns + pixel
    value, total = tl.zeros([block], tl.float32), tl.zeros([block], tl.float32)
    if transpose:
        value = tl.load(place, mask=live, other=0.0)
    view = 0
    while view < views:
        cos, sin = tl.load(turns + 2 * view), tl.load(turns + 2 * view + 1)
        depth = source - x * sin + y * cos
        zoom = source / depth
        rise = tl.load(layer_steps + ((depth - near) * per_layer).to(tl.int32))
        column, box = (x * cos + y * sin) * zoom * per_mm + center, tl.maximum(rise, 1.0)
        height = row_center + (z.to(tl.float32) - slice_center) / rise
        first = tl.floor(height - (rise + box) * 0.5 / rise) + 1
        for tap in tl.static_range(taps):
            weight = _overlap((first + tap - height) * rise, rise, box) * zoom * zoom
            row = tl.minimum(tl.maximum((first + tap).to(tl.int64), 0), detector_rows - 1)
            line, inside = stack + (row * views + view) * count, live & (weight > 0)
            total += weight * sample(line, column, count, 1, inside, value * weight, transpose)
        view += 1
    if not transpose:
        tl.store(place, total, mask=live)
