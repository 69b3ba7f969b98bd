"""FDK (Feldkamp, Davis and Kress, 1984): the fan beam's FBP, a row at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.cone import slabs, tilt
from ctcli.projector.cone.layers import slant
from ctcli.projector.fbp import Filtration
from ctcli.projector.linear import apply_linear

_RAYS_AT_ONCE = 2**24
_FILTERED_AT_ONCE = 2**18  # rays, whose spectra then stay in the cache


class Fdk:
    """Filters and back projects a few views at a time, so that its memory is that of the volume."""

    def __init__(
        self, geometry: Geometry, filter: str, device: torch.device, backend: type[Backend]
    ) -> None:
        level = geometry.model_copy(update={"detector_tilt": 0.0})
        # The weights belong to the measured columns, so only rows are added for a tilt.
        taller = tilt.upright(geometry, border=0)
        level = level.model_copy(
            update={"detector_rows": taller.detector_rows, "row_offset": taller.row_offset}
        )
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

    def __call__(self, read: Callable[[slice], Tensor]) -> Tensor:
        """`read` gives (batch, rows, views, columns) for some views."""
        volumes = self._volumes(read)
        total = next(volumes)
        for volume in volumes:
            total += volume
        return total

    def _volumes(self, read: Callable[[slice], Tensor]) -> Iterator[Tensor]:
        for views, backend in self.parts:
            filtered = self._filtered(read(views), views)
            yield apply_linear(filtered, backend.backproject_pixels, backend.project_pixels)

    def _filtered(self, stack: Tensor, views: slice) -> Tensor:
        if self.untilt:
            stack = apply_linear(stack, self.untilt, self.untilt.transposed)
        rows = max(1, _FILTERED_AT_ONCE // stack[:, 0].numel())
        pieces = zip(stack.split(rows, dim=1), self.slant.split(rows), strict=True)
        if stack.requires_grad:
            return torch.cat([self.filtration(y / slant, views) for y, slant in pieces], dim=1)
        filtered = stack.new_empty(*stack.shape[:-1], self.filtration.widened.detector_count)
        for out, (y, lengths) in zip(filtered.split(rows, dim=1), pieces, strict=True):
            out.copy_(self.filtration(y / lengths, views))
        return filtered
