"""Thin slabs in a cone beam, on which a network learns to use a slice's neighbours."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn import functional

from ctcli.projector import Projector
from ctcli.simulation import FineProjector, forward_model, resize
from ctcli.training import grown, objects, solids
from ctcli.training.slices import Slices

SLICES, VARIED_SLICES = 8, 12
_MADE_UP = 0.3


def any_object(slices: Slices, size: int, made_up: bool, random: Generator) -> Tensor:
    """`SLICES` slices, or twice as many of voxels half as large where the data allow."""
    if made_up and random.random() < _MADE_UP:
        return solids.solid(2 * SLICES, 2 * size, random)
    zoom = int(random.choice([1, 2]))
    source = slices.any_slab(zoom * SLICES, zoom * size, random)
    if source.shape[-1] < 1.4 * size:
        source = source[:SLICES]
    return source * objects.outline(source.shape[-1], random) if random.random() < 0.5 else source


def varied_object(slices: Slices, size: int, made_up: bool, random: Generator) -> Tensor:
    """As `any_object`, with `VARIED_SLICES`. Many are mostly air, as small samples are."""
    kind = random.choice(["solid", "grown", "real"], p=[0.13, 0.25, 0.62]) if made_up else "real"
    if kind == "solid":
        source = solids.solid(2 * VARIED_SLICES, 2 * size, random)
    elif kind == "grown":
        texture = slices.any_slab(VARIED_SLICES, size, random)
        source = grown.specimen(VARIED_SLICES, size, texture, random)
    else:
        source = slices.any_cubes(VARIED_SLICES, size, random)
        if random.random() < 0.25:  # without its lighter parts
            source = (source - random.uniform(0.1, 0.5) * source.max()).relu() + 1e-3 * source
    if random.random() < (0.7 if kind == "grown" else 0.35):
        source = _as_imaged(source, random)
    if kind == "real" and random.random() < 0.6:
        source = source * objects.outline(source.shape[-1], random)
    return source


def _as_imaged(source: Tensor, random: Generator) -> Tensor:
    """Soft and grainy. Without these, a network draws every edge sharp and every grain a thing."""
    if len(source) >= 2 * VARIED_SLICES:
        source = functional.avg_pool3d(source[None], 2)[0]
    grain = torch.from_numpy(random.normal(size=source.shape)).float()
    blur = random.uniform(0.4, 1.1)
    source, grain = (torch.from_numpy(gaussian_filter(v.numpy(), blur)) for v in (source, grain))
    level = objects.log_uniform(random, 0.003, 0.06) * source.max()
    return (source + level * grain / grain.std()).relu()


def scanned(source: Tensor, projector: Projector, random: Generator) -> tuple[Tensor, Tensor]:
    """The object on the projector's grid, and its line integrals, each as a batch of one."""
    geometry, slices = projector.geometry, projector.geometry.slice_count
    if len(source) < 2 * slices:
        target = resize(source[:slices], geometry.image_size).clamp(min=0)[None]
        protocol = "realistic" if random.random() < 0.6 else "ideal"
        sinogram = forward_model(projector, protocol)(target)
    else:
        source = resize(source, geometry.refined(2).image_size).clamp(min=0)
        thin = geometry.with_parts(geometry.grid.resampled(*geometry.image_size, 2 * slices))
        project = FineProjector(thin, int(random.choice([2, 3])), projector.backend)
        target, sinogram = functional.avg_pool3d(source[None], 2), project(source)[None]
    # The slab's two faces are cuts that no object has, so the rays near them fit the voxels.
    inner = torch.from_numpy(np.abs(geometry.row_heights()) < slices / 2 - 1.4).to(source.device)
    return target, torch.where(inner[:, None, None], sinogram, projector(target))
