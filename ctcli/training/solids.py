"""Made-up machined parts, foams and grains, as (slices, rows, columns) in units of water."""

import math

import numpy as np
import torch
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.training.objects import log_uniform


class Space:
    """A slab across the cube from -1 to 1."""

    def __init__(self, slices: int, side: int, random: Generator) -> None:
        self.side, self.random, self.shape = side, random, (slices, side, side)
        heights = (torch.arange(slices) - (slices - 1) / 2) * 2 / side
        self.axes = (
            heights[:, None, None],
            torch.linspace(-1, 1, side)[:, None],
            torch.linspace(-1, 1, side),
        )
        # A part's faces and bores mostly share a frame, which may stand upright.
        upright = Rotation.from_euler("x", random.uniform(0, math.pi))
        self.frame = (upright if random.random() < 0.4 else self._turn()).as_matrix()

    def _turn(self) -> Rotation:
        return Rotation.from_quat(self.random.normal(size=4))

    def body(self, center: np.ndarray, radii: np.ndarray, kind: str) -> Tensor:
        """A box, a cylinder or a ball, with its edge about a voxel wide."""
        frame = self.frame if self.random.random() < 0.75 else self._turn().as_matrix()
        moved = [axis - float(at) for axis, at in zip(self.axes, center, strict=True)]
        u, v, w = (
            (a * moved[0] + b * moved[1] + c * moved[2]).abs() / float(radius)
            for (a, b, c), radius in zip(
                self.random.permutation(frame).tolist(), radii, strict=True
            )
        )
        if kind == "box":
            depth = torch.minimum(
                torch.minimum((1 - u) * radii[0], (1 - v) * radii[1]), (1 - w) * radii[2]
            )
        elif kind == "cylinder":
            depth = torch.minimum((1 - torch.hypot(u, v)) * radii[:2].min(), (1 - w) * radii[2])
        else:
            depth = (1 - torch.hypot(torch.hypot(u, v), w)) * radii.min()
        return (depth * self.side / 2 + 0.5).clamp(0, 1)

    def field(self, cells: float) -> Tensor:
        """Smooth noise with so many bumps across, and a spread of about 1."""
        coarse = [max(2, round(size * cells / self.side) + 1) for size in self.shape]
        noise = torch.from_numpy(self.random.normal(size=coarse)).float()
        smooth = functional.interpolate(noise[None], self.shape[1:], mode="bicubic")
        return functional.interpolate(smooth[None], self.shape, mode="trilinear")[0, 0] / 0.7

    def place(self, reach: float) -> np.ndarray:
        """A random point near the slab."""
        height = self.shape[0] / self.side + 0.05
        return self.random.uniform(-1, 1, 3) * (height, reach, reach)


def solid(slices: int, side: int, random: Generator) -> Tensor:
    """One of the three kinds, inside an outline."""
    space = Space(slices, side, random)
    outline = space.body(
        space.place(0.08), random.uniform(0.45, 0.68, 3), random.choice(["box", "cylinder", "ball"])
    )
    fill = (_part, _foam, _grains)[random.choice(3, p=[0.5, 0.25, 0.25])]
    return (outline * fill(space)).clamp(min=0)


def _part(space: Space) -> Tensor:
    random = space.random
    volume = 1 + log_uniform(random, 0.001, 0.05) * space.field(
        log_uniform(random, 3, space.side / 4)
    )
    for _ in range(random.integers(4, 14)):
        kind, size = random.choice(["box", "cylinder", "ball"]), log_uniform(random, 0.02, 0.35)
        radii = size * random.uniform(0.5, 1.2, 3)
        if kind == "cylinder":  # a bore
            radii = np.array([size, size, random.uniform(0.2, 1.5)])
        elif kind == "box" and random.random() < 0.4:  # a crack or a foil
            radii[0] = log_uniform(random, 0.5, 3) / space.side
        value = 0 if random.random() < 0.6 else log_uniform(random, 0.3, 4)
        volume = volume + space.body(space.place(0.55), radii, kind) * (value - volume)
    return volume


def _foam(space: Space) -> Tensor:
    random = space.random
    cells = log_uniform(random, 5, space.side / 8)
    field, edge = space.field(cells), space.side / cells / 2
    if random.random() < 0.5:  # walls, or else struts and pores
        return ((random.uniform(0.15, 0.5) - field.abs()) * edge + 0.5).clamp(0, 1)
    return ((field - random.uniform(-1.3, 0.5)) * edge + 0.5).clamp(0, 1)


def _grains(space: Space) -> Tensor:
    random = space.random
    seeds = np.stack([space.place(0.8) for _ in range(round(log_uniform(random, 15, 250)))])
    # Found on a grid half as fine, which the smooth distances allow.
    points = torch.stack(torch.broadcast_tensors(*space.axes), dim=-1)[::2, ::2, ::2]
    distances, nearest = KDTree(seeds).query(points.numpy(), 2)
    values = random.choice(random.uniform(0.4, 1.8, 3), len(seeds)) * (
        random.random(len(seeds)) > 0.15
    )
    both = torch.from_numpy(np.stack([values[nearest[..., 0]], np.diff(distances)[..., 0]])).float()
    value, inside = functional.interpolate(both[None], space.shape, mode="trilinear")[0]
    grain = ((inside - log_uniform(random, 0.005, 0.05)) * space.side / 3 + 0.5).clamp(0, 1)
    return torch.lerp(torch.full_like(value, random.choice([0, 0.5])), value, grain)


def ellipses(geometry: Geometry, random: Generator) -> tuple[Tensor, Tensor]:
    """Hard-edged ellipses: each pixel's mean, and their exact line integrals."""
    size, (normal, distance) = geometry.image_size[0], geometry.rays()
    axis = (torch.arange(3 * size) + 0.5) / 3 - size / 2
    image, sinogram = torch.zeros(3 * size, 3 * size), np.zeros(normal.shape)
    outer = np.array(
        [
            *random.uniform(0.28, 0.45, 2) * size,
            *random.normal(0, 0.015, 2) * size,
            random.uniform(0, math.pi),
        ]
    )
    shapes = [(1.0, outer)]
    if random.random() < 0.4:  # a shell
        wall = random.uniform(0.5, 1.5)
        shapes = [(1 + wall, outer), (-wall, outer * (*[random.uniform(0.85, 0.96)] * 2, 1, 1, 1))]
    for _ in range(random.integers(2, 12)):
        radii = log_uniform(random, 0.01, 0.14) * size * random.uniform(0.4, 1, 2)
        center = random.uniform(-0.15, 0.15, 2) * size
        shapes.append(
            (
                random.choice([-1, 1]) * log_uniform(random, 0.02, 1),
                np.array([*radii, *center, random.uniform(0, math.pi)]),
            )
        )
    for value, shape in shapes:
        a, b, x0, y0, tilt = shape.tolist()
        x, y = axis - x0, -axis[:, None] - y0
        u, v = x * math.cos(tilt) + y * math.sin(tilt), y * math.cos(tilt) - x * math.sin(tilt)
        inside = (u / a) ** 2 + (v / b) ** 2 <= 1
        if inside.any():  # a hole is no deeper than what it is cut from
            value = max(value, -float(image[inside].min()))
        image += value * inside
        square = (a * np.cos(normal - tilt)) ** 2 + (b * np.sin(normal - tilt)) ** 2
        offset = distance - x0 * np.cos(normal) - y0 * np.sin(normal)
        sinogram += value * 2 * a * b * np.sqrt((square - offset**2).clip(min=0)) / square
    return functional.avg_pool2d(image[None], 3), torch.from_numpy(sinogram).float()[None]
