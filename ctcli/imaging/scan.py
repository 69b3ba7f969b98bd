"""A scan: sinograms that are read a slice at a time, with all that is known about them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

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
    simulated: bool = False  # `simulate` described it, so it has no flaws to repair
    variance: Callable[[int], Array] | None = None  # each ray's, where `noise` does not tell all
    expect: Callable[[range], None] = lambda slices: None  # a hint of which will be read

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
