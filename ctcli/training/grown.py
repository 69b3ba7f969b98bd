"""Made-up seeds, shells and small animals: thin curved walls, stalks and soft insides, in air."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from ctcli.training.objects import log_uniform
from ctcli.training.solids import Space


def specimen(slices: int, side: int, texture: Tensor, random: Generator) -> Tensor:
    """A slab, which is twice as fine in half of the draws. Some insides get the `texture`."""
    zoom = int(random.choice([1, 2]))
    space = Space(zoom * slices, zoom * side, random)
    texture = functional.interpolate(texture[None, None], space.shape, mode="trilinear")[0, 0]
    texture = texture / texture.mean().clamp(min=0.05)
    cells, bend = log_uniform(random, 2, 10), random.uniform(0.05, 0.3)
    points = torch.stack([axis + bend / cells * space.field(cells) for axis in space.axes], dim=-1)
    volume, voxel = torch.zeros(space.shape), 2 / side
    for number in range(random.integers(4, 17)):
        radii = random.uniform(0.5, 1, 3) * log_uniform(
            random, *((0.08, 0.7) if number else (0.8, 1.2))
        )
        if number and random.random() < 0.4:  # a stalk, or a leaf
            thin = int(random.integers(1, 3))
            radii[:thin], radii[thin:] = (
                log_uniform(random, 0.6, 4) * voxel,
                random.uniform(0.2, 0.7),
            )
        depth = _depth(points, space.place(0.65 if number else 0.1), radii, random) * zoom / voxel
        wall = zoom * log_uniform(random, 0.5, 4)
        outer, inner = ((depth - below + 0.5).clamp(0, 1) for below in (0, wall))
        dense = log_uniform(random, 0.5, 3) * (1 + random.uniform(0, 0.25) * space.field(cells * 2))
        body = torch.lerp(dense, _inside(space, texture), inner)
        # Bodies hide one another, or pass through.
        volume = torch.maximum(volume, body * outer) if number % 2 else volume.lerp(body, outer)
    return volume.clamp(min=0)


def _depth(points: Tensor, center: np.ndarray, radii: np.ndarray, random: Generator) -> Tensor:
    """About how far inside a turned ellipsoid each point is."""
    frame = Rotation.from_quat(random.normal(size=4)).as_matrix() / radii
    scaled = (points - points.new_tensor(center)) @ points.new_tensor(frame)
    reach = scaled.norm(dim=-1).clamp(min=1e-3)
    slope = (scaled / points.new_tensor(radii)).norm(dim=-1) / reach
    return (1 - reach) / slope.clamp(min=1 / radii.max())


def _inside(space: Space, texture: Tensor) -> Tensor:
    random = space.random
    level, kind = log_uniform(random, 0.15, 1.2), random.choice(4, p=[0.25, 0.25, 0.25, 0.25])
    if kind == 0:
        return torch.zeros(space.shape)
    if kind == 1:
        return level * texture
    field = space.field(log_uniform(random, 4, space.side / 4))
    if kind == 2:
        return level * (1 + log_uniform(random, 0.02, 0.4) * field)
    return level * (random.uniform(1, 5) * (field + random.uniform(-0.5, 1))).clamp(0, 1)
