"""The images that a run trains on, as slices and as slabs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ctcli.base.errors import InputError
from ctcli.imaging.units import WATER, to_attenuation
from ctcli.imaging.volume import Volume

_KEPT_SLICES = 2048
_LONG_STACK = 20  # slices
_FEWEST_ADJACENT, _THICKEST = 32, 3.0  # slices, and pixels between them
_USUAL = (0.4, 4.0)  # of water: what the densest parts of a patient may be


class Slices:
    """Every slice of some volumes, in units of water, decoded on first use.

    A volume of something far denser or lighter is scaled to be like a patient.
    """

    def __init__(self, volumes: list[Volume]) -> None:
        if not volumes:
            raise InputError("the list of images is empty.")
        self.volumes, self.starts = volumes, np.cumsum([0, *map(len, volumes)])
        self.longest_side = max(max(volume.shape[1:]) for volume in volumes)
        self.image, self._scale = (
            lru_cache(_KEPT_SLICES)(self._read),
            lru_cache(None)(self._find_scale),
        )
        if small := next((volume for volume in volumes if min(volume.shape[1:]) < 16), None):
            raise InputError(
                f"{small.name}: the images are under 16 pixels a side, too small to train on."
            )
        self.solids = [number for number, volume in enumerate(volumes) if _is_solid(volume)]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _find_scale(self, number: int) -> float:
        volume = self.volumes[number]
        dense = float(np.percentile(to_attenuation(volume.read(len(volume) // 2)), 99.5)) / WATER
        return WATER if _USUAL[0] < dense < _USUAL[1] or dense <= 0 else WATER * dense / 1.5

    def _place(self, number: int) -> tuple[int, int]:
        which = int(np.searchsorted(self.starts, number, "right")) - 1
        return which, number - int(self.starts[which])

    def volume_of(self, number: int) -> Volume:
        return self.volumes[self._place(number)[0]]

    def unit(self, number: int) -> float:
        """The attenuation per mm that 1 means in a slice."""
        return self._scale(self._place(number)[0])

    def density(self, number: int) -> float:
        """The factor by which a slice was divided to be like a patient."""
        return self.unit(number) / WATER

    def _read(self, number: int) -> Tensor:
        which, index = self._place(number)
        return torch.from_numpy(
            to_attenuation(self.volumes[which].read(index)) / self._scale(which)
        )

    def any_number(self, random: Generator, balanced: bool) -> int:
        """Draw a slice's number. With `balanced`, a long stack counts as `_LONG_STACK` slices."""
        if not balanced:
            return int(random.integers(len(self)))
        weights = np.diff(self.starts).clip(max=_LONG_STACK)
        which = random.choice(len(weights), p=weights / weights.sum())
        return int(random.integers(*self.starts[which : which + 2]))

    def any_cubes(self, slices: int, side: int, random: Generator) -> Tensor:
        """Draw a slab at its own resolution or twice as fine. Large volumes are more likely."""
        widths = np.array([np.prod(self.volumes[n].shape) for n in self.solids]) ** (1 / 3)
        which = int(random.choice(self.solids, p=widths / widths.sum()))
        shape = self.volumes[which].shape
        fitting = [z for z in (2, 4) if z * side <= min(shape[1:]) and z * slices <= shape[0]]
        zoom = int(random.choice([1, *fitting]))
        if zoom == 1 and random.random() < 0.4:  # magnified, as a finer scan of it would be
            factor = random.uniform(1.2, 2)
            slab = self.any_slab(round(slices / factor), round(side / factor), random, which)
            shape = slices, side, side
            return functional.interpolate(slab[None, None], shape, mode="trilinear")[0, 0]
        slab = self.any_slab(zoom * slices, zoom * side, random, which)
        return functional.avg_pool3d(slab[None], 2)[0] if zoom == 4 else slab

    def any_slab(
        self, slices: int, side: int, random: Generator, which: int | None = None
    ) -> Tensor:
        """Draw adjacent squares up to `side` wide, in any of a volume's three planes."""
        which = int(random.choice(self.solids)) if which is None else which
        shape, upright = self.volumes[which].shape, int(random.integers(3))
        across = min(side, *(n for axis, n in enumerate(shape) if axis != upright))
        if across < min(side, *shape[1:]) / 2:
            upright, across = 0, min(side, *shape[1:])
        sizes = [min(slices, shape[axis]) if axis == upright else across for axis in range(3)]
        for _ in range(4):  # mostly air teaches little
            z, y, x = (
                int(random.integers(n - size + 1)) for n, size in zip(shape, sizes, strict=True)
            )
            images = (self.image(int(self.starts[which]) + z + n) for n in range(sizes[0]))
            slab = torch.stack([image[y : y + sizes[1], x : x + sizes[2]] for image in images])
            if slab.mean() > 0.15:
                break
        return slab.movedim(upright, 0).flip([axis for axis in range(3) if random.random() < 0.5])


def _is_solid(volume: Volume) -> bool:
    """Whether its slices are many and adjacent. An array that states no spacing may be either."""
    spacing = volume.slice_spacing
    if len(volume) < _FEWEST_ADJACENT:
        return False
    if volume.placement:
        spacing = float(
            np.percentile(np.linalg.norm(np.diff(volume.placement.positions, axis=0), axis=1), 90)
        )
    if spacing and volume.pixel_size:
        return spacing <= _THICKEST * volume.pixel_size[0]
    middle, following = (volume.read(len(volume) // 2 + n).ravel() for n in (0, 1))
    return bool(np.var(middle - following) < 0.5 * np.var(middle))


@dataclass(frozen=True)
class Epochs:
    """An epoch visits every slice once, in a new order, and shares them among the processes."""

    slices: int
    processes: int
    accumulate: int
    batch: int

    def steps(self, passes: int) -> int:
        return -(-passes * self.slices // (self.processes * self.accumulate * self.batch))

    def numbers(self, seed: Sequence[int]) -> list[int]:
        """Return the slices for the draw whose seed is (the run's seed, rank, step, part)."""
        run, rank, step, part = seed
        first = ((step * self.accumulate + part) * self.processes + rank) * self.batch
        places = (divmod(first + item, self.slices) for item in range(self.batch))
        return [
            int(np.random.default_rng([run, turn]).permutation(self.slices)[n])
            for turn, n in places
        ]
