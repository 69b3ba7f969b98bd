"""A helix's weighted back projection in plain tensor operations."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.cone import slabs
from ctcli.projector.helix.weighted_fbp import BEYOND, FLAT, LEAST, PHASE, HelixBackend, positions

_SAMPLES_AT_ONCE = 2**22


class TorchHelix(HelixBackend):
    """It takes a family of views and a few rows of the image at a time."""

    @cached_property
    def _tables(self) -> list[Tensor]:
        (z, ys, xs), rays = positions(self.views.grid), self.views.rays.copy()
        rays[..., 2] -= z[0]
        arrays = z - z[0], ys, xs, self.views.turns, rays
        return [torch.as_tensor(array.astype(np.float32), device=self.device) for array in arrays]

    def _samples(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Rows of the image, with flat indices and weights as (members, slices, rows, columns)."""
        views, (z, ys, xs, turns, rays) = self.views, self._tables
        count, rows = views.columns.count, views.rows
        for first, end in pairwise(views.starts.tolist()):
            own = torch.as_tensor(views.members[first:end], device=self.device)[:, None, None, None]
            cos, sin = turns[own].unbind(-1)
            for run in slabs.runs(
                range(len(ys)), _SAMPLES_AT_ONCE // (len(own) * len(z) * len(xs))
            ):
                y = ys[run.start : run.stop, None]
                column = (xs * cos + y * sin) / views.columns.spacing + views.columns.center
                column = column.clamp(0, count - 1.01)
                layer = ((y * cos - xs * sin) * (1 / views.thickness) + PHASE).floor()
                depth, cell = (layer + 0.5 - PHASE) * views.thickness, column.long()
                met = [_rows(rays[own, cell + i], z, depth) for i in (0, 1)]
                weight = _weights(met[0], rows)
                for i, j in product((0, 1), repeat=2):
                    row = met[i].clamp(0, max(rows - 1.001, 0))
                    index = (own * count + cell + i) * rows + (row.long() + j).clamp(max=rows - 1)
                    share = (1 - i - column.frac()).abs() * (1 - j - row.frac()).abs()
                    yield slice(run.start, run.stop), index, weight * share

    def backproject(self, filtered: Tensor) -> Tensor:
        volume, flat = filtered.new_zeros(self.views.grid.shape), filtered.flatten()
        for rows, index, weight in self._samples():
            volume[:, rows] += (flat[index] * weight).sum(0)
        return volume

    def project(self, volume: Tensor) -> Tensor:
        out = volume.new_zeros(len(self.views.members), self.views.columns.count, self.views.rows)
        for rows, index, weight in self._samples():
            out.view(-1).index_add_(0, index.flatten(), (volume[:, rows] * weight).flatten())
        return out


def _rows(rays: Tensor, z: Tensor, depth: Tensor) -> Tensor:
    level, gain, source, before = rays.unbind(-1)
    return level + gain * (z[:, None, None] - source) / (before + depth)


def _weights(row: Tensor, rows: int) -> Tensor:
    """Each member's share of its family's mean."""
    off = (row + 0.5 - rows / 2).abs() / (rows / 2)
    inside = ((1 - off) / (1 - FLAT)).clamp(0, 1)
    weight = inside**2 * (3 - 2 * inside) + LEAST * (BEYOND - off).clamp(min=0)
    return weight / (weight.sum(0) + 1e-12)
