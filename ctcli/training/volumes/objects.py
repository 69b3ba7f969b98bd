"""Slabs to scan, in units of water: real volumes, patients' slices, and made-up objects.

A slab has the shape that is asked for, or is twice as fine along every axis.
"""

import math

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn import functional

from ctcli.training import grown, objects, solids
from ctcli.training.objects import log_uniform
from ctcli.training.slices import Slices

Shape = tuple[int, int, int]

_KINDS = {
    "real": 0.54,
    "patient": 0.11,
    "grown": 0.17,
    "solid": 0.06,
    "layers": 0.06,
    "phantom": 0.06,
}
# The share of each kind that is made soft and grainy, as an image of it would be.
_AS_IMAGED = {
    "real": 0.3,
    "patient": 0.5,
    "grown": 0.7,
    "solid": 0.4,
    "layers": 0.4,
    "phantom": 0.15,
}


def any_object(
    slices: Slices, shape: Shape, thickness: float, made_up: bool, random: Generator
) -> Tensor:
    """A slab whose slices are `thickness` pixels apart."""
    kind = random.choice(list(_KINDS), p=list(_KINDS.values())) if made_up else "real"
    count, side = max(round(shape[0] * thickness), 2), shape[1]
    if kind == "real":
        source = _varied(_real(slices, count, side, random), random)
    elif kind == "patient":
        source = _grown_from_a_slice(slices, count, side, random)
    elif kind == "grown":
        source = grown.specimen(count, side, slices.any_slab(count, side, random), random)
    else:
        make = {"solid": solids.solid, "layers": _layers, "phantom": _phantom}[kind]
        source = make(2 * count, 2 * side, random)
    if kind in ("real", "patient") and random.random() < 0.6:
        source = source * objects.outline(source.shape[-1], random)
    if random.random() < _AS_IMAGED[kind]:
        source = _as_imaged(_resampled(source, (count, side, side)), random)
    zoom = 2 if source.shape[-1] > 1.4 * side else 1
    source = _resampled(source, (zoom * shape[0], zoom * side, zoom * side))
    return source if source.max() > 0 else source + 1


def _resampled(slab: Tensor, shape: Shape) -> Tensor:
    """The slab over the same field, by area means to shrink and by cubics to enlarge."""
    for _ in range(2):
        if slab.shape[1:] != shape[1:]:
            slab = functional.interpolate(slab[None], shape[1:], mode="bicubic", antialias=True)[0]
        slab, shape = slab.transpose(0, 1), (shape[1], shape[0], shape[2])
    return slab.clamp(min=0).contiguous()


def _real(slices: Slices, count: int, side: int, random: Generator) -> Tensor:
    """A part of a volume, mostly at its own resolution. Large volumes are more likely."""
    sizes = (
        torch.tensor([math.prod(slices.volumes[n].shape) for n in slices.solids]).double() ** 0.2
    )
    which = int(random.choice(slices.solids, p=(sizes / sizes.sum()).numpy()))
    zoom = random.choice(
        [1, 2, random.uniform(1.2, 4), random.uniform(0.55, 0.9)], p=[0.5, 0.2, 0.18, 0.12]
    )
    zoom = min(zoom, min(slices.volumes[which].shape[1:]) / side)
    slab = slices.any_slab(round(zoom * count), round(zoom * side), random, which)
    return slab.transpose(1, 2) if random.random() < 0.5 else slab


def _varied(slab: Tensor, random: Generator) -> Tensor:
    """The slab, at times with another contrast or without its lighter parts."""
    peak, draw = slab.max().clamp(min=1e-6), random.random()
    if draw < 0.2:
        return (slab - random.uniform(0.1, 0.5) * peak).relu() + 1e-3 * slab
    return peak * (slab.relu() / peak) ** log_uniform(random, 0.6, 2.2) if draw < 0.35 else slab


def _grown_from_a_slice(slices: Slices, count: int, side: int, random: Generator) -> Tensor:
    """A patient's slice, which drifts and deforms from each slice to the next as anatomy does."""
    image = objects.crop(slices.image(slices.any_number(random, True)), 2 * side, random)
    if random.random() < 0.6:
        image = objects.crop(image, side, random)
    across = len(image)
    space = solids.Space(count, across, random)
    speed = 2 / side * log_uniform(random, 0.25, 0.9)  # in half widths a slice
    flows = (space.field(log_uniform(random, 3, 14)) for _ in range(2))
    moves = [speed * (flow.cumsum(0) - flow.sum(0) / 2) for flow in flows]
    grid = torch.stack([space.axes[2] + moves[0], space.axes[1] + moves[1]], dim=-1)
    stack = image.expand(count, 1, -1, -1)
    return functional.grid_sample(stack, grid, "bicubic", "reflection", True)[:, 0].relu()


def _layers(slices: int, side: int, random: Generator) -> Tensor:
    """A laminate, a rolled cell or a honeycomb, whose thinnest layers are about a voxel wide."""
    space = solids.Space(slices, side, random)
    bend = log_uniform(random, 0.002, 0.08)
    points = [axis + bend * space.field(random.uniform(2, 6)) for axis in space.axes]
    w, u, v = (
        (a * points[0] + b * points[1] + c * points[2]) * side / 2
        for a, b, c in space.frame.tolist()
    )
    widths = [log_uniform(random, 1.4, 4), *(log_uniform(random, 2, 24) for _ in range(3))]
    widths = widths[: random.integers(2, 5)]
    values = [log_uniform(random, 1, 4), *random.choice([0, 0.2, 0.5, 1], len(widths) - 1)]
    period, kind = sum(widths), random.choice(["flat", "rolled", "cells"])
    if kind == "rolled":
        places = [torch.hypot(u, v) + period * torch.atan2(u, v) / math.tau]
    else:
        places = [u, v] if kind == "cells" else [(u, v, w)[random.integers(3)]]
    volume = torch.zeros(space.shape)
    for place in places:
        layered, start = torch.zeros(space.shape), 0.0
        for width, value in zip(widths, values, strict=True):
            away = ((place - start - width / 2 + period / 2) % period - period / 2).abs()
            layered += float(value) * (width / 2 - away + 0.5).clamp(0, 1)
            start += width
        volume = torch.maximum(volume, layered)
    for _ in range(random.integers(0, 6)):  # voids and inclusions, which break the pattern
        flaw = space.body(space.place(0.5), random.uniform(0.02, 0.2, 3), "ball")
        volume = volume + flaw * (float(random.choice([0, 0, 1, 2])) - volume)
    radii = random.uniform(0.45, 0.68, 3)
    return volume * space.body(space.place(0.08), radii, random.choice(["box", "cylinder"]))


def _phantom(slices: int, side: int, random: Generator) -> Tensor:
    """Even ellipsoids inside a larger one, which may have a dense shell."""
    space, radii = solids.Space(slices, side, random), random.uniform(0.55, 0.92, 3)
    middle = space.place(0.05) + np.array([random.uniform(-0.4, 0.4), 0, 0])
    outline = space.body(middle, radii, "ball")
    volume = torch.ones(space.shape)
    for _ in range(random.integers(2, 14)):
        sizes = log_uniform(random, 0.03, 0.35) * random.uniform(0.4, 1.2, 3)
        contrast = random.choice([-1, 1]) * log_uniform(random, 0.02, 1)
        volume = volume + contrast * space.body(space.place(0.55), sizes, "ball")
    if random.random() < 0.4:
        inner = functional.avg_pool2d(outline, 5, 1, 2) ** random.uniform(2, 8)
        volume = torch.lerp(torch.full_like(volume, random.uniform(1.5, 3)), volume, inner)
    return (outline * volume).relu()


def _as_imaged(source: Tensor, random: Generator) -> Tensor:
    """Soft and grainy. Without these, a network draws every edge sharp and every grain a thing."""
    source = torch.from_numpy(gaussian_filter(source.numpy(), log_uniform(random, 0.3, 1.5)))
    grain = gaussian_filter(random.normal(size=source.shape), random.uniform(0.4, 1.2))
    grain = grain / grain.std() + random.choice([0, random.uniform(0, 1.5)])
    level = log_uniform(random, 0.002, 0.07) * float(source.max())
    return (source + level * torch.from_numpy(grain).float()).relu()
