"""How much memory and time a volume takes, and the slabs that keep it within the memory."""

import math
from dataclasses import dataclass

import torch

from ctcli.base import runtime
from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.models.methods import Method
from ctcli.projector.cone import slabs
from ctcli.reconstruction.extent import Extent, Slab

BASE_BYTES = 0.6e9  # PyTorch, the kernels and the buffers
_FREE_SHARE = 0.7
_THINNEST = 4  # slices

# Seconds on one core of a 2020s processor with AVX2: for a voxel and view in a forward plus back
# projection, for a ray's filter, for a voxel's arithmetic, and for a voxel in the U-Net.
_PAIR, _FILTER, _VOXEL, _NETWORK = 7e-10, 3e-8, 1.5e-8, 7e-7


@dataclass(frozen=True)
class Cost:
    """The arrays that a method holds at once, and its work at the default settings."""

    volumes: float
    sinograms: float
    iterations: int
    pairs: float = 1.0  # of projections, an iteration
    passes: float = 0.0  # of the network


_COSTS = {
    "fbp": Cost(3, 7, 1),
    "interp-fbp": Cost(3, 40, 1, pairs=6),
    "cgls": Cost(7, 8, 40, pairs=0.8),
    "sart": Cost(10, 7, 20, pairs=2),
    "art-tv": Cost(22, 7, 30, pairs=15),
    "admm-tv": Cost(30, 14, 50, pairs=7),
    "tv": Cost(11, 14, 200),
    "anyview": Cost(18, 18, 7, pairs=18, passes=3.4),  # in three planes, the slower way
}
_QUALITIES = {"fast": 0.25, "best": 2.3}


@dataclass(frozen=True)
class Budget:
    """The slabs of a job, with the bytes that the largest needs and the seconds that all take."""

    slabs: list[Slab]
    bytes: float
    seconds: float | None  # None on a GPU, where it has never been measured

    def __str__(self) -> str:
        parts = f"{len(self.slabs)} slabs, " * (len(self.slabs) > 1)
        time = "" if self.seconds is None else f" and {_roughly(self.seconds)}"
        return f"{parts}about {self.bytes / 1e9:.1f} GB of memory{time}"


def _roughly(seconds: float) -> str:
    value, unit = next(
        (seconds / size, unit)
        for unit, size in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if seconds >= 2 * size or size == 1
    )
    return f"{max(2, round(value))} {unit}"


def seconds_for(
    method: Method, geometry: Geometry, parts: list[Slab], device: torch.device
) -> float | None:
    """Roughly, on the CPU."""
    if device.type != "cpu":
        return None
    cost = _COSTS.get(method.name, _COSTS["tv"])
    voxels = sum(len(part.solved) for part in parts) * math.prod(geometry.image_size)
    rays = sum(len(part.rows) for part in parts) * math.prod(geometry.sinogram_shape)
    pair = voxels * (geometry.views * _PAIR + _VOXEL) + rays * _FILTER
    each = cost.pairs * pair + cost.passes * voxels * _NETWORK
    iterations = method.options.get("iterations", cost.iterations)
    effort = _QUALITIES.get(method.options.get("quality", ""), 1)
    return iterations * effort * each / torch.get_num_threads() ** 0.8


def plan(
    extent: Extent, wanted: range, method: Method, device: torch.device, memory: float | None
) -> Budget:
    """As few slabs as fit in `memory` bytes, or else in most of what is free."""
    geometry, cost = extent.geometry, _COSTS.get(method.name, _COSTS["tv"])
    limit = memory or _FREE_SHARE * runtime.free_memory(device)

    def needs(slab: Slab) -> float:
        volume = len(slab.solved) * math.prod(geometry.image_size)
        rays = len(slab.rows) * math.prod(geometry.sinogram_shape)
        return BASE_BYTES + 4 * (cost.volumes * volume + cost.sinograms * rays)

    parts, start = [], wanted.start
    while start < wanted.stop:
        stop = wanted.stop
        while needs(extent.slab(range(start, stop))) > limit and stop - start > _THINNEST:
            stop -= max(1, (stop - start) // 16)
        parts.append(extent.slab(range(start, stop)))
        start = stop
    most = max(map(needs, parts))
    if most > limit:
        raise InputError(
            f"{method.name} needs {most / 1e9:.1f} GB of memory even in thin slabs, and has "
            f"{limit / 1e9:.1f}. Try --bin 2, a smaller --size, --take-views, or --model fbp."
        )
    even = [extent.slab(part) for part in slabs.runs(wanted, -(-len(wanted) // len(parts)))]
    parts = even if max(map(needs, even)) <= most else parts
    return Budget(parts, max(map(needs, parts)), seconds_for(method, geometry, parts, device))
