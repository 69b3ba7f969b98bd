"""A helix's FBP on the CPU. Threads divide the tiles to back project, and families to project."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.cpu.compiled import run, spans, zeros
from ctcli.projector.cpu.cone_tiles import patches_of
from ctcli.projector.cpu.helix_kernels import SIDE, sweep
from ctcli.projector.helix.weighted_fbp import HelixBackend, positions


class NumbaHelix(HelixBackend):
    """The weighted back projection and its transpose, on the CPU."""

    @cached_property
    def _plan(self) -> tuple[Any, tuple[Any, ...], tuple[int, int]]:
        """The patches, the kernel's tables with z counted in slices, and a patch's span."""
        views, (z, ys, xs) = self.views, positions(self.views.grid)
        rays, (slices, rows, columns) = views.rays.copy(), views.grid.axes
        rays[..., 1], rays[..., 2] = (
            rays[..., 1] * slices.spacing,
            (rays[..., 2] - z[0]) / slices.spacing,
        )
        arrays = (np.ascontiguousarray(a, np.float32) for a in (ys, xs, views.turns, rays))
        detector, thickness = views.columns, views.thickness
        scanner = 1 / detector.spacing, detector.center, detector.count - 1.01, thickness
        diagonal = math.hypot(*(min(SIDE, axis.count) * axis.spacing for axis in (rows, columns)))
        span = int(diagonal / detector.spacing) + 6, int(diagonal / thickness) + 5
        return patches_of(views.grid.shape, SIDE), (*arrays, tuple(map(np.float32, scanner))), span

    def backproject(self, filtered: Tensor) -> Tensor:
        views, (patches, tables, span) = self.views, self._plan
        volume = zeros(*views.grid.shape)
        given = (
            filtered.cpu().contiguous().numpy(),
            tables,
            views.members,
            views.starts,
            span,
            False,
        )
        parts = spans(len(patches), 8 * torch.get_num_threads())
        run([partial(sweep, volume.numpy(), patches[a:b], *given) for a, b in parts])
        return volume.to(filtered.device)

    def project(self, volume: Tensor) -> Tensor:
        views, (patches, tables, span) = self.views, self._plan
        out = zeros(len(views.members), views.columns.count, views.rows)
        given = volume.cpu().contiguous().numpy(), patches, out.numpy(), tables, views.members
        parts = spans(len(views.starts) - 1, torch.get_num_threads())
        run([partial(sweep, *given, views.starts[a : b + 1], span, True) for a, b in parts])
        return out.to(volume.device)
