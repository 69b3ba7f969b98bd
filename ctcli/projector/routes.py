"""From a geometry to its linear maps, by the fastest kernel that its rays allow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.geometry.turning import Turn, axis_of, with_axis_as_z
from ctcli.projector.cone import upright
from ctcli.projector.cone.fdk import Fdk, Reader, level_detector
from ctcli.projector.cone.layers import has_layers
from ctcli.projector.fbp import Fbp
from ctcli.projector.helix.weighted_fbp import WeightedFbp
from ctcli.projector.linear import Map

Choose = Callable[[str], Any]  # from a kernel's name to the class that runs it on the device


def _upright_kernel(geometry: Geometry) -> str:
    is_plain = geometry.is_circle and geometry.is_cone and geometry.detector == "flat"
    return "circle" if is_plain else "upright"


def ray_maps(geometry: Geometry, choose: Choose, device: torch.device) -> tuple[Map, Map]:
    """The projection and its transpose."""
    if not geometry.detector_rows:
        backend = choose("slices")(geometry, device)
        return backend.project, backend.backproject
    turn = Turn.upright(geometry)
    turned = turn.geometry(geometry)
    level = upright.untilted(turned) if upright.is_only_tilted(turned) else turned
    views = level.placed_views()
    if not (has_layers(level, views) and (views.v[:, 2] > 0).all()):
        backend = choose("free")(geometry, device)
        return backend.project, backend.backproject
    backend = choose(_upright_kernel(level))(level, device)
    if level is turned:
        return lambda x: turn.back(backend.project(x)), lambda y: backend.backproject(turn(y))
    tilt = upright.Resampling(level, turned, alike=True)
    return (
        lambda x: turn.back(tilt(backend.project(x))),
        lambda y: backend.backproject(tilt.transposed(turn(y))),
    )


class VolumeFbp:
    """FDK, or weighted FBP on a helix, about whichever coordinate axis the views turn."""

    def __init__(
        self, geometry: Geometry, filter: str, choose: Choose, device: torch.device
    ) -> None:
        self.axis = axis_of(geometry)
        geometry = geometry if self.axis == 2 else with_axis_as_z(geometry, self.axis)
        self.turn = Turn.upright(geometry)
        geometry = self.turn.geometry(geometry)
        self.inverse: Fdk | WeightedFbp
        if geometry.is_helix:
            self.inverse = WeightedFbp(geometry, filter, device, choose("helix"))
        else:
            kernel = _upright_kernel(level_detector(geometry))
            self.inverse = Fdk(geometry, filter, device, choose(kernel))

    def _rolled(self, volumes: Tensor, places: int) -> Tensor:
        """Volumes whose coordinates (x, y, z) are rolled by so many places."""
        if self.axis == 2:
            return volumes
        order = [1 + (axis - places) % 3 for axis in range(3)]
        return volumes.flip(2).transpose(1, 3).permute(0, *order).transpose(1, 3).flip(2)

    def __call__(self, stack: Tensor) -> Tensor:
        return self.streamed(lambda views: stack[:, :, views])

    def streamed(self, read: Reader) -> Tensor:
        """Reconstruct from a few views at a time, which `read` gives."""
        volumes = self.inverse.streamed(lambda views: self.turn(read(views)))
        return self._rolled(volumes, self.axis - 2)

    def transposed(self, volumes: Tensor) -> Tensor:
        return self.turn.back(self.inverse.transposed(self._rolled(volumes, 2 - self.axis)))


def fbp_maps(
    geometry: Geometry, filter: str, choose: Choose, device: torch.device
) -> tuple[Map, Map]:
    """The transpose of FBP, and FBP."""
    if geometry.detector_rows:
        volume = VolumeFbp(geometry, filter, choose, device)
        return volume.transposed, volume
    inverse = Fbp(geometry, filter, device, choose("slices"))
    return inverse.transposed, inverse
