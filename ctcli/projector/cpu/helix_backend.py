"""The weighted back projection of a helix on the CPU. `helix/weighted_fbp.py` has the model."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.cpu.compiled import inline, kernel, leaf, run, spans
from ctcli.projector.helix.weighted_fbp import BEYOND, FLAT, LEAST, HelixBackend, positions

_SIDE = 8  # pixels: a patch whose lines along z stay in the cache while every family meets them
_LEAST, _BEYOND, _PER_TAPER = np.float32(LEAST), np.float32(BEYOND), np.float32(1 / (1 - FLAT))


class NumbaHelix(HelixBackend):
    """Threads divide the image's rows to back project, and the families to project."""

    @cached_property
    def _tables(self) -> tuple[Any, ...]:
        views, (z, ys, xs) = self.views, positions(self.views.grid)
        rays, spacing = views.rays.copy(), views.grid.axes[0].spacing
        rays[..., 1], rays[..., 2] = rays[..., 1] * spacing, (rays[..., 2] - z[0]) / spacing
        arrays = (np.ascontiguousarray(a, np.float32) for a in (ys, xs, views.turns, rays))
        return *arrays, np.float32(1 / views.columns.spacing), np.float32(views.columns.center)

    def backproject(self, filtered: Tensor) -> Tensor:
        views, (slices, rows, columns) = self.views, self.views.grid.shape
        lines, given = torch.zeros(rows, columns, slices), filtered.cpu().contiguous().numpy()
        sweep = partial(_sweep, lines.numpy(), given, self._tables, views.members, views.starts)
        run([partial(sweep, *part, False) for part in spans(rows, 4 * torch.get_num_threads())])
        return lines.permute(2, 0, 1).to(filtered.device)

    def project(self, volume: Tensor) -> Tensor:
        views, lines = self.views, volume.cpu().permute(1, 2, 0).contiguous().numpy()
        out = torch.zeros(len(views.members), views.columns.count, views.rows)
        sweep = partial(_sweep, lines, out.numpy(), self._tables, views.members)
        parts = spans(len(views.starts) - 1, torch.get_num_threads())
        run([partial(sweep, views.starts[a : b + 1], 0, len(lines), True) for a, b in parts])
        return out.to(volume.device)


@inline
def _meet(tables: Any, view: int, row: int, column: int, rows: int, slices: int) -> Any:
    """Where a line of voxels meets a view: the column, the rows, and the slices that it sees."""
    ys, xs, turns, rays, per_mm, center = tables
    cos, sin, x, y = turns[view, 0], turns[view, 1], xs[column], ys[row]
    place = min(
        max((x * cos + y * sin) * per_mm + center, np.float32(0)), np.float32(rays.shape[1] - 1.001)
    )
    cell = np.int64(place)
    share = place - np.float32(cell)
    step = rays[view, cell, 1] / (rays[view, cell, 3] + y * cos - x * sin)
    first, half = rays[view, cell, 0] - step * rays[view, cell, 2], np.float32(rows / 2)
    middle = (half - np.float32(0.5) - first) / step
    reach = _BEYOND * half / step
    return (
        cell,
        share,
        first,
        step,
        max(np.int64(middle - reach), 0),
        min(np.int64(middle + reach) + 1, slices),
    )


@inline
def _weigh(
    first: Any, step: Any, begin: int, rows: int, cells: Any, shares: Any, weights: Any
) -> None:
    """Some slices' rows, the shares of the next rows, and their weights."""
    half, zero, one = np.float32(rows / 2), np.float32(0), np.float32(1)
    per_half, last = one / half, np.float32(max(rows - 1.001, 0))
    for n in range(len(weights)):
        place = first + step * np.float32(np.int32(begin + n))
        off = abs(place + np.float32(0.5) - half) * per_half
        inside = min(max((one - off) * _PER_TAPER, zero), one)
        weights[n] = inside * inside * (np.float32(3) - inside - inside) + _LEAST * max(
            _BEYOND - off, zero
        )
        place = min(max(place, zero), last)
        cells[n] = np.int32(place)
        shares[n] = place - np.float32(cells[n])


@leaf
def _family(
    line: Any, stack: Any, tables: Any, members: Any, row: int, column: int, work: Any, spread: bool
) -> None:
    """Add one direction's weighted mean to a line of voxels, or that line to the views."""
    (cells, shares, weights, sums, totals, blend), rows, one = work, stack.shape[2], np.float32(1)
    sums[:], totals[:] = 0, 1e-12
    for second in range(1 + spread):
        for view in members:
            cell, share, first, step, begin, end = _meet(tables, view, row, column, rows, len(line))
            if begin >= end:
                continue
            own, total, mean = weights[: end - begin], totals[begin:end], sums[begin:end]
            _weigh(first, step, begin, rows, cells, shares, own)
            here, there = stack[view, cell], stack[view, cell + 1]
            if second:
                blend[:] = 0
                for n in range(len(own)):
                    value, at = line[begin + n] * own[n] / total[n], np.uint64(cells[n])
                    blend[at] += value * (one - shares[n])
                    blend[at + np.uint64(1)] += value * shares[n]
                for n in range(rows):
                    here[n] += blend[n] * (one - share)
                    there[n] += blend[n] * share
                continue
            for n in range(len(own)):
                total[n] += own[n]
            if not spread:
                for n in range(rows):
                    blend[n] = here[n] + share * (there[n] - here[n])
                for n in range(len(own)):
                    low, high = blend[np.uint64(cells[n])], blend[np.uint64(cells[n] + 1)]
                    mean[n] += own[n] * (low + shares[n] * (high - low))
    for n in range(0 if spread else len(line)):
        line[n] += sums[n] / totals[n]


@kernel
def _sweep(
    lines: Any,
    stack: Any,
    tables: Any,
    members: Any,
    starts: Any,
    begin: int,
    end: int,
    spread: bool,
) -> None:
    """Take the families that begin at `starts`, for the image's rows `begin` up to `end`."""
    slices, blend = lines.shape[2], np.zeros(stack.shape[2] + 1, np.float32)
    shares, weights, sums, totals = np.zeros((4, slices), np.float32)
    work = np.zeros(slices, np.uint32), shares, weights, sums, totals, blend
    for top in range(begin, end, _SIDE):
        for left in range(0, lines.shape[1], _SIDE):
            for family in range(len(starts) - 1):
                own = members[starts[family] : starts[family + 1]]
                for row in range(top, min(top + _SIDE, end)):
                    for column in range(left, min(left + _SIDE, lines.shape[1])):
                        _family(lines[row, column], stack, tables, own, row, column, work, spread)
