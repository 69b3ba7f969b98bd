"""A scan: sinograms that are read a slice at a time, with all that is known about them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Geometry
from ctcli.imaging.beam import Beam
from ctcli.imaging.noise import Noise
from ctcli.imaging.units import WATER
from ctcli.imaging.volume import Array, Pixels, Placement, finite


def no_hint(slices: range) -> None:
    """Stand in for `expect` where a reader has no use for it."""


@dataclass(frozen=True)
class Doubt:
    """Something that reading a scan has shown, and that the verdict is to name under `cause`."""

    cause: str
    text: str
    is_grave: bool = False  # it makes the image wrong, and explains every other fault


@dataclass(frozen=True)
class ScanData:
    """Line integrals (views, detectors) for each slice, or for each of a cone beam's rows.

    `noise` is None where it is not known. `placement` is that of the slices that are wanted.
    Both it and `geometry` describe whole slices, of which the result may be only a `region`.
    """

    name: str
    geometry: Geometry
    slices: int
    source: Callable[[int], NDArray[np.generic]]
    noise: Noise | None = None
    placement: Placement | None = None
    streamed: bool = False  # slices come once and in order; the latest can be read again
    source_field: tuple[float, float] | None = None  # mm, of the images that `simulate` projected
    simulated: bool = False  # `simulate` described it, so it has no flaws to repair
    corrected: bool = False  # its scanner has corrected it, so it has no flaws to repair either
    water: float = WATER  # the attenuation per mm that is 0 HU
    height: float = 0.0  # where z = 0 lies along the patient, in mm
    variance: Callable[[int], Array] | None = None  # each ray's, where `noise` does not tell all
    expect: Callable[[range], None] = no_hint  # a hint of which will be read
    wanted: range | None = None  # which of a cone beam's slices, if not all
    part_of: tuple[int, int] | None = None  # a piece's first slice in its stack, and their count
    open_beam_known: bool = False  # a flat field gave the line integrals their zero
    grid_chosen: bool = True  # the user set the image grid, so a crop is meant
    tilt_found: bool = False  # the detector's tilt came from the data
    aligned: bool = False  # each view's shifts came from the data
    digest: Callable[[], str] = str  # of the stored values, once they have all been read
    whole: Geometry | None = None  # of the whole detector and all views, as it was found
    found: dict[str, Any] = field(default_factory=dict)  # flags that the data have settled
    doubts: tuple[Doubt, ...] = ()
    beam_from_edges: bool = False  # there was no flat field, so the edges gave the open beam
    region: tuple[range, range] | None = None  # the result's rows and columns, if not all
    previewed: bool = False  # it is the small scan of --preview, which is binned already
    copied_bytes: int = 0  # of the temporary files that reading it makes
    held_bytes: int = 0  # of the memory that its reader keeps
    fields_digest: str = ""  # of the flat and dark fields that are used
    row_spacing: float = 0.0  # mm between a stack's slices, if they are adjacent rows of a detector
    joined: bool = False  # a method may solve those rows together, as a volume
    beam: Beam = field(default_factory=Beam)  # the spectrum and the implants that were simulated

    @property
    def is_volume(self) -> bool:
        """Whether the sinograms are the rows of one detector, and so are solved together."""
        return self.geometry.detector_rows > 0

    @property
    def image_slices(self) -> range:
        """The slices that the result has."""
        return self.wanted or range(self.geometry.slice_count or self.slices)

    @property
    def image_region(self) -> tuple[range, range]:
        """The rows and the columns of the grid that the result has."""
        rows, columns = self.geometry.image_size
        return self.region or (range(rows), range(columns))

    @property
    def result_shape(self) -> tuple[int, int, int]:
        """The result's slices, rows and columns."""
        rows, columns = self.image_region
        return len(self.image_slices), len(rows), len(columns)

    @property
    def place_in_whole(self) -> tuple[int, int]:
        """The number of the result's first slice in the whole volume, and that volume's slices."""
        return self.part_of or (self.image_slices.start, self.geometry.slice_count or self.slices)

    def placed(self, whole: Placement | None = None) -> Placement:
        """Where the result lies. `whole` places the whole slices, if not the scan itself."""
        rows, columns = self.image_region
        whole = whole or self.placed_whole()
        return whole.from_pixel(rows.start, columns.start, self.geometry.pixel_size)

    def placed_whole(self) -> Placement:
        """Where the result's whole slices lie. With no known place, that is about the origin."""
        pixels, axis = grid(self.geometry), self.geometry.grid.slices
        if self.placement or not axis:
            return self.placement or Placement.centred(self.slices, pixels, self.row_spacing)
        heights = (np.array(self.image_slices) - axis.center) * axis.spacing + self.height
        return Placement.at_heights(heights, pixels, axis.spacing)

    def doubted(self, cause: str, text: str) -> "ScanData":
        """The scan with one more doubt."""
        return replace(self, doubts=(*self.doubts, Doubt(cause, text)))

    def without_data(self) -> "ScanData":
        """A description of the scan, which keeps no file open and no array in memory."""
        return replace(self, source=().__getitem__, variance=None, expect=no_hint, digest=str)

    def read(self, index: int) -> Array:
        return finite(self.source(index), f"{self.name}, slice {index}")

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(self.slices))

    def typical(self) -> Array:
        """One sinogram that shows the object, to check the geometry on."""
        return self.read(0 if self.streamed else self.slices // 2)


def grid(geometry: Geometry) -> Pixels:
    """A geometry's image size and pixel size."""
    return geometry.image_size, geometry.pixel_size
