"""From images in HU to the line integrals that a scanner would measure."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import limits
from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.imaging import plausibility
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import Scan, grid
from ctcli.imaging.units import to_attenuation
from ctcli.imaging.volume import Array, Volume
from ctcli.projector import Projector


def resize(images: Tensor, shape: tuple[int, int]) -> Tensor:
    """(slices, rows, columns) over the same field: area means to shrink, bicubic to enlarge."""
    rows, columns = images.shape[-2:]
    if (rows, columns) == shape:
        return images
    if rows % shape[0] == 0 and columns % shape[1] == 0:
        return functional.avg_pool2d(images, (rows // shape[0], columns // shape[1]))
    if images.device.type == "mps":  # it has no antialiasing
        return resize(images.cpu(), shape).to(images.device)
    if shape[0] < rows:
        return functional.interpolate(images[None], shape, mode="bilinear", antialias=True)[0]
    return functional.interpolate(images[None], shape, mode="bicubic")[0]


class FineProjector:
    """Projects from a grid twice as fine, with several rays across each detector element.

    No reconstruction uses this model, so none is flattered by data that fits its own.
    """

    def __init__(self, geometry: Geometry, rays: int = 3, backend: str = "auto") -> None:
        self.rays = rays
        fine = {
            "detector_count": geometry.detector_count * rays,
            "detector_spacing": geometry.detector_spacing / rays,
            "detector_offset": geometry.detector_offset * rays,
        }
        self.projector = Projector(geometry.refined(2).model_copy(update=fine), backend)

    def __call__(self, attenuation: Tensor) -> Tensor:
        """(slices, rows, columns), on either grid."""
        fine = resize(attenuation, self.projector.geometry.image_size).clamp(min=0)
        return torch.mean(self.projector(fine).unflatten(-1, (-1, self.rays)), dim=-1)


def geometry_for(
    volume: Volume, scanner: Geometry, size: int | None = None, pixel_size: float | None = None
) -> Geometry:
    """The scanner with the volume's grid. `size` resamples the longer side, over the same field."""
    shape = volume.shape[1:]
    sizes = (pixel_size, pixel_size) if pixel_size else volume.pixel_size
    if scanner.fit_to_field and not pixel_size:
        aspect = sizes or (1.0, 1.0)
        zoom = scanner.field_width / max(side * p for side, p in zip(shape, aspect, strict=True))
        sizes = (aspect[0] * zoom, aspect[1] * zoom)
    if sizes is None:
        sizes = scanner.pixel_size
        warn(
            f"{volume.name} states no pixel size, so the geometry's {scanner.pixel:.4g} mm is "
            "used. simulate's --pixel-size, or pixel_size in a geometry file, sets it."
        )
    wanted = [max(1, round(side * size / max(shape))) for side in shape] if size else shape
    scaled = [p * side / new for p, side, new in zip(sizes, shape, wanted, strict=True)]
    try:
        return scanner.replace(image_size=wanted, pixel_size=scaled)
    except InputError as error:
        raise InputError(f"{volume.name} does not fit the {error}") from None


def attenuation_of(hu: Array, geometry: Geometry, device: torch.device) -> Tensor:
    """(slices, rows, columns) in HU, to attenuation per mm on the geometry's grid."""
    return resize(to_attenuation(torch.from_numpy(hu).to(device)), geometry.image_size).clamp(min=0)


def forward_model(projector: Projector, protocol: str) -> Callable[[Tensor], Tensor]:
    """The map from attenuation to line integrals under a protocol."""
    if protocol == "ideal":
        return projector
    return projector.cached(
        "fine", lambda: FineProjector(projector.geometry, backend=projector.backend)
    )


def noisy(sinogram: Array, noise: Noise, seed: int, index: int) -> Array:
    """Each slice has its own random numbers, so its noise does not depend on how work is split."""
    return noise.add(sinogram, np.random.default_rng([seed, index]))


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
    warned: set[str] = set()

    @lru_cache(maxsize=1)
    def stack(first: int) -> Array:
        hu = np.stack(
            [volume.read(index) for index in range(first, min(first + step, len(volume)))]
        )
        attenuation = attenuation_of(hu, geometry, device)
        sinograms = project(attenuation).cpu().numpy()
        if first == 0 and hu.min() >= 0:
            warn(
                f"{volume.name}: no value is below 0, so there is no air. Images must be in HU, "
                "with air at -1000."
            )
        if not warned and (
            message := plausibility.truncated_image(attenuation.cpu().numpy(), sinograms, geometry)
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
        )
    return Scan(volume.name, geometry, len(volume), read, noise, placement, streamed=True)
