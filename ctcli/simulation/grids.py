"""Fitting images to a scanner's grid."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.imaging.units import to_attenuation
from ctcli.imaging.volume import Array, Volume


def resize(images: Tensor, shape: tuple[int, int]) -> Tensor:
    """Resample images over the same field, by area means to shrink and bicubically to enlarge."""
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


def resize_stack(volume: Tensor, slices: int) -> Tensor:
    """Resample (slices, rows, columns) to another number of slices over the same height."""
    if slices == len(volume):
        return volume
    lines = volume.transpose(0, 1)
    shape = slices, lines.shape[-1]
    if slices < len(volume) and len(volume) % slices:
        lines = functional.interpolate(lines[None].cpu(), shape, mode="bilinear", antialias=True)[0]
    else:
        lines = resize(lines, shape)
    return lines.transpose(0, 1).contiguous().to(volume.device)


def geometry_for(
    volume: Volume, scanner: Geometry, size: int | None = None, pixel_size: float | None = None
) -> Geometry:
    """The scanner with the volume's grid. `size` resamples the longer side, over the same field."""
    shape = volume.shape[1:]
    sizes = (pixel_size, pixel_size) if pixel_size else volume.pixel_size
    if scanner.fit_to_field and not pixel_size:
        aspect = sizes or (1.0, 1.0)
        sides = np.multiply(shape, aspect)
        across = np.hypot(*sides) if scanner.fit_to_field == "corners" else sides.max()
        zoom = scanner.field_width / float(across)
        sizes = (aspect[0] * zoom, aspect[1] * zoom)
    if sizes is None:
        sizes = scanner.pixel_size
        warn(
            f"{volume.name} states no pixel size, so the geometry's {scanner.pixel:.4g} mm is "
            "used. If that is wrong, set pixel_size in the geometry, or pass --pixel-size to "
            "simulate or evaluate."
        )
    wanted = [max(1, round(side * size / max(shape))) for side in shape] if size else shape
    scaled = [p * side / new for p, side, new in zip(sizes, shape, wanted, strict=True)]
    try:
        if not scanner.slice_count:
            return scanner.replace(image_size=wanted, pixel_size=scaled)
        spacing = _slice_spacing(volume, scanner, sizes)
        whole = scanner.replace(
            image_size=shape, pixel_size=sizes, slice_count=len(volume), slice_spacing=spacing
        )
        return whole.regridded(wanted, scaled).with_parts()  # which fixes a helix's turns
    except InputError as error:
        raise InputError(f"{volume.name} does not fit the {error}") from None


def _slice_spacing(volume: Volume, scanner: Geometry, sizes: tuple[float, float]) -> float:
    """The spacing of the input's slices in mm, or the geometry's if the input states none."""
    stated, zoom = volume.slice_spacing, sizes[0] / (volume.pixel_size or sizes)[0]
    if volume.placement and len(volume) > 1:
        steps = np.diff(volume.placement.positions, axis=0)
        along = np.abs(steps @ volume.placement.normal)
        stated = float(along.mean())
        if np.ptp(along) > 0.05 * stated or np.linalg.norm(steps, axis=1).mean() > 1.001 * stated:
            warn(
                f"{volume.name}: its slices are tilted or uneven, and are scanned as an even stack."
            )
    elif volume.placement:
        stated = stated or volume.placement.thickness
    if stated:
        return stated * (zoom if scanner.fit_to_field else 1)
    if math.isclose(scanner.slice_spacing, scanner.pixel):  # the geometry's voxels are cubes
        return min(sizes)
    return scanner.slice_spacing


def attenuation_of(hu: Array, geometry: Geometry, device: torch.device) -> Tensor:
    """Convert (slices, rows, columns) in HU to attenuation per mm on the geometry's grid."""
    return resize(to_attenuation(torch.from_numpy(hu).to(device)), geometry.image_size).clamp(min=0)
