"""FDK (Feldkamp, Davis and Kress, 1984): the fan beam's FBP, a row at a time."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.cone import slabs, tilt
from ctcli.projector.cone.layers import slant
from ctcli.projector.fbp import Filtration

_RAYS_AT_ONCE = 2**24
_FILTERED_AT_ONCE = 2**18  # rays, whose spectra then stay in the cache


class Fdk:
    """The FDK operator. It takes a few views at a time, so it needs little beyond the volume."""

    def __init__(
        self, geometry: Geometry, filter: str, device: torch.device, backend: type[Backend]
    ) -> None:
        # The weights belong to the measured columns, so only rows are added for a tilt.
        taller = tilt.upright(geometry, border=0).detector_array
        level = geometry.with_parts(replace(taller, columns=geometry.detector_array.columns))
        self.untilt = tilt.Resampling(geometry, level) if geometry.detector_tilt else None
        self.filtration = Filtration(level, filter, device)
        self.slant = torch.tensor(slant(level)[:, None], dtype=torch.float32, device=device)
        widened = self.filtration.widened
        at_once = _RAYS_AT_ONCE // (widened.detector_rows * widened.detector_count)
        self.parts = [
            (views, backend(widened.with_views(views), device))
            for run in slabs.runs(range(geometry.views), at_once)
            for views in [slice(run.start, run.stop)]
        ]

    def __call__(self, stack: Tensor) -> Tensor:
        return self.streamed(lambda views: stack[:, :, views])

    def streamed(self, read: Callable[[slice], Tensor]) -> Tensor:
        """Reconstruct from `read`, which gives (batch, rows, views, columns) for some views."""
        volumes = (
            backend.backproject_pixels(self._filtered(read(views), views))
            for views, backend in self.parts
        )
        total = next(volumes)
        for volume in volumes:
            total += volume
            del volume  # before the next is made
        return total

    def transposed(self, volume: Tensor) -> Tensor:
        parts = [
            self.filtration.transposed(b.project_pixels(volume), views) for views, b in self.parts
        ]
        stack = torch.cat(parts, dim=2) / self.slant
        return self.untilt.transposed(stack) if self.untilt else stack

    def _filtered(self, stack: Tensor, views: slice) -> Tensor:
        stack = self.untilt(stack) if self.untilt else stack
        rows = max(1, _FILTERED_AT_ONCE // stack[:, 0].numel())
        filtered = stack.new_empty(*stack.shape[:-1], self.filtration.widened.detector_count)
        pieces = filtered.split(rows, dim=1), stack.split(rows, dim=1), self.slant.split(rows)
        for out, y, lengths in zip(*pieces, strict=True):
            out.copy_(self.filtration(y / lengths, views))
        return filtered
