"""FDK (Feldkamp, Davis and Kress, 1984): the fan beam's FBP, a row at a time.

Any detector that is not upright is first resampled onto one that is, so that the filter runs along
the orbit.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.cone import slabs, upright
from ctcli.projector.cone.layers import slant
from ctcli.projector.fbp import Filtration

Reader = Callable[[slice], Tensor]  # gives (batch, rows, views, columns) for some views

RAYS_AT_ONCE = 2**24
_FILTERED_AT_ONCE = 2**18  # rays, whose spectra then stay in the cache


def level_detector(geometry: Geometry) -> Geometry:
    """The geometry whose projections FDK filters."""
    orbit = geometry.orbit
    is_plain = not (orbit.poses or orbit.axis_tilt or orbit.slant or orbit.spot_shifts)
    if is_plain and not geometry.detector_tilt:
        return geometry
    if not (is_plain and upright.is_only_tilted(geometry)):
        return upright.facing(geometry)
    # The weights belong to the measured columns, so only rows are added for a tilt.
    taller = upright.untilted(geometry, border=0)
    return taller.with_parts(
        replace(taller.detector_array, columns=geometry.detector_array.columns)
    )


class Fdk:
    """The FDK operator. It takes a few views at a time, so it needs little beyond the volume."""

    def __init__(
        self, geometry: Geometry, filter: str, device: torch.device, backend: type[Backend]
    ) -> None:
        self.geometry, self.level = geometry, level_detector(geometry)
        self.filtration = Filtration(self.level, filter, device)
        widened = self.filtration.widened
        at_once = RAYS_AT_ONCE // (widened.detector_rows * widened.detector_count)
        at_once //= 1 if geometry.is_circle else 4  # each view then has weights of its own
        self.parts = [
            (views, backend(widened.with_views(views), device))
            for run in slabs.runs(range(geometry.views), at_once)
            for views in [slice(run.start, run.stop)]
        ]

    def streamed(self, read: Reader) -> Tensor:
        """Reconstruct from the views that `read` gives."""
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
        parts = []
        for views, backend in self.parts:
            stack = self.filtration.transposed(backend.project_pixels(volume), views)
            resampling, lengths = self._levelling(views, volume.device)
            parts.append(resampling.transposed(stack / lengths) if resampling else stack / lengths)
        return torch.cat(parts, dim=2)

    def _levelling(
        self, views: slice, device: torch.device
    ) -> tuple[upright.Resampling | None, Tensor]:
        """Some views' resampling onto the level detector, if they need one, and its rays' slant."""
        own, level = self.geometry.with_views(views), self.level.with_views(views)
        resampling = upright.Resampling(own, level, own.is_circle)
        lengths = torch.from_numpy(slant(level)).to(device)
        return None if self.level is self.geometry else resampling, lengths

    def _filtered(self, stack: Tensor, views: slice) -> Tensor:
        resampling, slants = self._levelling(views, stack.device)
        stack = resampling(stack) if resampling else stack
        rows = max(1, _FILTERED_AT_ONCE // stack[:, 0].numel())
        filtered = stack.new_empty(*stack.shape[:-1], self.filtration.widened.detector_count)
        pieces = filtered.split(rows, dim=1), stack.split(rows, dim=1), slants.split(rows)
        for out, y, lengths in zip(*pieces, strict=True):
            out.copy_(self.filtration(y / lengths, views))
        return filtered
