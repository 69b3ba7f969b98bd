"""Thin slabs in a cone beam, on which a network learns to use a slice's neighbours."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ctcli.projector import Projector
from ctcli.simulation import FineProjector, forward_model, resize
from ctcli.training import objects, solids
from ctcli.training.slices import Slices

SLICES = 8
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


def scanned(source: Tensor, projector: Projector, random: Generator) -> tuple[Tensor, Tensor]:
    """The object on the projector's grid, and its line integrals, each as a batch of one."""
    geometry = projector.geometry
    if len(source) < 2 * SLICES:
        target = resize(source[:SLICES], geometry.image_size).clamp(min=0)[None]
        protocol = "realistic" if random.random() < 0.6 else "ideal"
        sinogram = forward_model(projector, protocol)(target)
    else:
        source = resize(source, geometry.refined(2).image_size).clamp(min=0)
        thin = geometry.model_copy(update={"slice_count": 2 * SLICES, "slice_spacing": 0.5})
        project = FineProjector(thin, int(random.choice([2, 3])), projector.backend)
        target, sinogram = torch.nn.functional.avg_pool3d(source[None], 2), project(source)[None]
    # The slab's two faces are cuts that no object has, so the rays near them fit the voxels.
    inner = torch.from_numpy(np.abs(geometry.row_heights()) < SLICES / 2 - 1.4).to(source.device)
    return target, torch.where(inner[:, None, None], sinogram, projector(target))
