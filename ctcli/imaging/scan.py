"""A scan: sinograms that are read a slice at a time, with all that is known about them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise
from ctcli.imaging.volume import Array, Grid, Placement, finite


@dataclass(frozen=True)
class Scan:
    """Line integrals (views, detectors) for each slice. `noise` is None where it is not known."""

    name: str
    geometry: Geometry
    slices: int
    source: Callable[[int], NDArray[np.generic]]
    noise: Noise | None = None
    placement: Placement | None = None
    streamed: bool = False  # slices come once and in order; the latest can be read again
    source_field: tuple[float, float] | None = None  # mm, of the images that `simulate` projected

    def read(self, index: int) -> Array:
        return finite(self.source(index), f"{self.name}, slice {index}")

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(self.slices))

    def typical(self) -> Array:
        """One sinogram that shows the object, to check the geometry on."""
        return self.read(0 if self.streamed else self.slices // 2)


def grid(geometry: Geometry) -> Grid:
    """A geometry's image size and pixel size."""
    return geometry.image_size, geometry.pixel_size


def stacks(slices: Iterable[Array], size: int) -> Iterator[Array]:
    """The slices, `size` at a time."""
    remaining = iter(slices)
    while stack := list(islice(remaining, size)):
        yield np.stack(stack)
