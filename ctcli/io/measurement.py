"""Whatever a file holds of a scan, before it is known to be line integrals in a known geometry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.flags.frames import RawFrames
from ctcli.imaging.scan import no_hint
from ctcli.io.sinograms import Description
from ctcli.io.spool import Bands, Direct, Spool, Transposed

Values = NDArray[np.generic]


@dataclass(frozen=True)
class Stack:
    """A 3D array that is read a plane at a time. `expect` says which planes will be asked for."""

    shape: tuple[int, int, int]
    read: Callable[[int], Values]
    expect: Callable[[range], None] = no_hint

    @classmethod
    def of(cls, array: Values) -> "Stack":
        planes = array.reshape(-1, *array.shape[-2:])
        return cls((len(planes), planes.shape[1], planes.shape[2]), planes.__getitem__)

    @classmethod
    def of_rows(cls, projections: Transposed) -> "Stack":
        views, rows, columns = projections.shape
        return cls((rows, views, columns), projections.read, projections.expect)

    def __iter__(self) -> Iterator[Values]:
        return map(self.read, range(self.shape[0]))

    def spooled(self) -> "Stack":
        """A copy that can be read in any order."""
        spool = Spool(self.shape)
        for index in range(self.shape[0]):
            spool.write(self.read(index)[None], index)
        return Stack(self.shape, Direct(self.shape, spool.dtype, spool.fill))

    def transposed(self) -> "Stack":
        """The stack with its first two axes swapped, which turns projections into sinograms.

        The values keep their type. Only planes that must be decoded whole go through a spool.
        """
        views, rows, columns = self.shape
        if isinstance(self.read, Direct) and self.read.shape == self.shape:
            return Stack((rows, views, columns), Bands(self.read).read)

        def blocks(wanted: slice) -> Iterator[Values]:
            return (self.read(view)[None, wanted] for view in range(views))

        return Stack.of_rows(Transposed(self.shape, blocks))


@dataclass(frozen=True)
class Measurement:
    """A scan's numbers as its file holds them, with what the file says about them."""

    name: str
    data: Stack  # (slices, views, detectors), unless the user's array is laid out otherwise
    description: Description | None = None
    stated: dict[str, Any] = field(default_factory=dict)  # geometry keys that the file gives
    flat: Stack | None = None
    dark: Stack | None = None
    ordered: bool = False  # the format fixes the order of the axes
    streamed: bool = False
    by_projection: bool = False  # `data` is ordered already, and its fields are whole projections
    projections: bool = False  # `data` is (views, rows, columns), as the format fixes it
    counts: bool | None = None  # the format says that the values are intensities, or are not
    unsure: bool = False  # the stated centre and direction of rotation are to be checked
    named_field: Stack | None = None  # one of `Choice.fields` that lay among the views
    # Turns or inverts a field that the user names, as the reader did with the views.
    as_views: Callable[[Stack], Stack] | None = None
    # The keys for the elements' size and place, where a header has them for RTK's geometry.
    panel: dict[str, Any] = field(default_factory=dict)
    corrections: "Corrected | None" = None


@dataclass(frozen=True)
class Corrected:
    """What comes with line integrals that a clinical scanner has corrected."""

    water: float  # per mm
    height: float  # where the geometry's z = 0 lies along the patient, in mm
    digest: str
    photons: Callable[[int], Values] | None = None  # in a view's open beam, for each column


@dataclass(frozen=True)
class Choice:
    """What tells the scan from a file's other arrays: its name, or its number of views.

    `fields` are the files or folders that the user named as flat and dark fields, never views.
    """

    dataset: str | None = None
    views: int | None = None
    fields: tuple[Path, ...] = ()
    raw: RawFrames | None = None
