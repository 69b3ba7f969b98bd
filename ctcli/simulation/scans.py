"""A whole simulated scan, with its noise."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ctcli.base import limits
from ctcli.base.errors import warn
from ctcli.geometry import Geometry
from ctcli.imaging import plausibility
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import Scan, grid
from ctcli.imaging.units import WATER, to_attenuation
from ctcli.imaging.volume import Array, Volume
from ctcli.projector import Projector
from ctcli.simulation.grids import attenuation_of, geometry_for, resize_stack
from ctcli.simulation.protocols import forward_model


def noisy(sinogram: Array, noise: Noise, seed: int, index: int) -> Array:
    """Each slice has its own random numbers, so its noise does not depend on how work is split."""
    return noise.add(sinogram, np.random.default_rng([seed, index]))


def volume_attenuation(volume: Volume, geometry: Geometry, device: torch.device) -> Tensor:
    """A whole volume on a cone beam's grid, in attenuation per mm."""
    slices = torch.cat([attenuation_of(hu[None], geometry, device) for hu in volume])
    return resize_stack(slices, geometry.slice_count).clamp(min=0)


def warn_of_truncation(volumes: list[Volume], scanner: Geometry) -> None:
    """One warning for all the volumes whose middle slice is wider than a scanner sees."""
    found = []
    for volume in (volume for volume in volumes if not volume.streamed):
        middle = to_attenuation(volume.read(len(volume) // 2))[None]
        if message := plausibility.truncated_image(middle, geometry_for(volume, scanner)):
            found.append(f"{volume.name}: {message}")
    if found:
        warn(found[0] + f" The same holds for {len(found) - 1} more." * (len(found) > 1))


def simulate(
    volume: Volume,
    geometry: Geometry,
    noise: Noise,
    seed: int,
    protocol: str,
    device: torch.device,
    backend: str,
) -> Scan:
    """A scan whose slices are projected as they are read."""
    project = forward_model(Projector(geometry, backend), protocol)
    shapes = volume.shape[1:], geometry.image_size, geometry.sinogram_shape
    step = 1 if volume.streamed else limits.stack_size(*shapes)
    count = geometry.detector_rows or len(volume)
    step, warned = count if geometry.is_cone else step, set[str]()

    @lru_cache(maxsize=1)
    def stack(first: int) -> Array:
        if geometry.is_cone:
            attenuation = volume_attenuation(volume, geometry, device)
            sinograms = project(attenuation[None])[0].cpu().numpy()
        else:
            hu = np.stack([volume.read(index) for index in range(first, min(first + step, count))])
            attenuation = attenuation_of(hu, geometry, device)
            sinograms = project(attenuation).cpu().numpy()
        if first == 0 and attenuation.min() >= WATER:
            warn(
                f"{volume.name}: no value is below 0, so there is no air. Images must be in HU, "
                "with air at -1000."
            )
        if not warned and (
            message := plausibility.truncated_image(attenuation.cpu().numpy(), geometry)
        ):
            warned.add(message)
            warn(f"{volume.name}: {message}")
        return sinograms

    def read(index: int) -> Array:
        return noisy(stack(index - index % step)[index % step], noise, seed, index)

    placement = volume.placement
    if placement is not None:
        placement = placement.regridded(
            (volume.shape[1:], volume.pixel_size or geometry.pixel_size), grid(geometry)
        ).resliced(geometry.slice_count or len(volume))
    return Scan(volume.name, geometry, count, read, noise, placement, streamed=True)
