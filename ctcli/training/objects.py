"""What training scans: crops of real slices, and made-up objects unlike any patient.

Images here are (rows, columns), in units of water.
"""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ctcli.simulation import resize


def log_uniform(random: Generator, low: float, high: float) -> float:
    """A random number whose logarithm is uniform."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def crop(image: Tensor, size: int, random: Generator) -> Tensor:
    """A square that will be shown at `size` pixels, still at the slice's own resolution."""
    zoom = random.choice(
        [1.0, 2.0, random.uniform(1, 4), random.uniform(0.5, 1)], p=[0.6, 0.25, 0.1, 0.05]
    )
    side = min(round(size * zoom), *image.shape)
    for _ in range(4):  # mostly air teaches little
        top, left = (int(random.integers(length - side + 1)) for length in image.shape)
        part = image[top : top + side, left : left + side]
        if part.mean() > 0.3:
            break
    if side < min(image.shape) and random.random() < 0.4:
        part = part * outline(side, random)
    return turned(part, random)


def outline(side: int, random: Generator) -> Tensor:
    """An ellipse that nearly fills a square."""
    return _shape(side, random, (0, 0), random.uniform(0.8, 1.0, 2), 2.0)


def turned(image: Tensor, random: Generator) -> Tensor:
    """The image, randomly mirrored and transposed."""
    image = image.flip([axis for axis in (0, 1) if random.random() < 0.5])
    return image.T if image.shape[0] == image.shape[1] and random.random() < 0.5 else image


def _shape(side: int, random: Generator, center: object, radii: object, power: float) -> Tensor:
    """A tilted ellipse (power 2) or rounded box, with its edge about a pixel wide."""
    (x0, y0), (a, b) = torch.as_tensor(center).tolist(), torch.as_tensor(radii).tolist()
    axis, tilt = torch.linspace(-1, 1, side), random.uniform(0, math.pi)
    x, y = axis[None] - x0, axis[:, None] - y0
    u = (x * math.cos(tilt) + y * math.sin(tilt)).abs() / a
    v = (y * math.cos(tilt) - x * math.sin(tilt)).abs() / b
    radius = torch.hypot(u, v) if power == 2 else torch.maximum(u, v)
    return ((1 - radius) * min(a, b) * side / 2 + 0.5).clamp(0, 1)


def _texture(side: int, random: Generator) -> Tensor:
    cells = max(3, round(log_uniform(random, 3, side / 3)))
    return resize(torch.from_numpy(random.normal(size=(1, cells, cells))).float(), (side, side))[0]


def synthetic(size: int, random: Generator, tissue: Tensor) -> Tensor:
    """At twice `size`.

    `tissue` is a real crop: some objects are filled with it, or are it, with metal.
    """
    side = 2 * size
    real = resize(tissue[None], (side, side))[0].clamp(min=0)
    kind = random.choice(["implant", "head", "part"], p=[0.2, 0.35, 0.45])
    if kind == "implant":
        return _inserts(real, random, int(random.integers(1, 5)), (3, 10), 0.08)
    center, radii = random.uniform(-0.1, 0.1, 2), random.uniform(0.45, 0.9, 2)
    power, seed = 2 if kind == "head" or random.random() < 0.7 else 0, int(random.integers(2**31))

    def outline(scale: float) -> Tensor:
        return _shape(
            side, np.random.default_rng(seed), center, radii * scale * (1 if power else 0.75), power
        )

    image = outline(1)
    if kind == "head":
        outer = random.uniform(0.9, 1)
        bone = random.uniform(1.6, 3) + random.uniform(0, 0.3) * _texture(side, random)
        brain = 1.03 + (real - 1) * log_uniform(random, 0.02, 0.5)
        image = torch.lerp(
            torch.lerp(image, bone, outline(outer)),
            brain,
            outline(outer - random.uniform(0.04, 0.15)),
        )
        image = _inserts(image, random, int(random.integers(0, 6)), (0.95, 1.1), 0.25)
        image = _inserts(image, random, int(random.integers(0, 6)), (0, 2.6), 0.12)
    else:
        grain = _texture(side, random)
        if random.random() < 0.35:  # pores, or a second material
            grain = (8 * (grain - random.uniform(0, 1.2))).clamp(0, 1) * random.uniform(-1, 1)
        else:
            grain = grain * log_uniform(random, 0.002, 0.15)
        image = _inserts(image * (1 + grain), random, int(random.integers(2, 20)), (-0.5, 2.2), 0.3)
        image = _inserts(
            image, random, int(random.integers(0, 3)) * (random.random() < 0.4), (3, 8), 0.06
        )
    if random.random() < 0.5:
        image = functional.avg_pool2d(image[None], 3, 1, 1)[0]
    return image.clamp(min=0)


def _inserts(
    image: Tensor, random: Generator, count: int, values: tuple[float, float], largest: float
) -> Tensor:
    for _ in range(count):
        radii = log_uniform(random, 0.01, largest) * random.uniform(0.4, 1.3, 2)
        mask = _shape(
            len(image), random, random.uniform(-0.55, 0.55, 2), radii, 2 * (random.random() < 0.8)
        )
        image = image + mask * (max(random.uniform(*values), 0) - image)
    return image
