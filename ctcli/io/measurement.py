"""Whatever a file holds of a scan, before it is known to be line integrals in a known geometry."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.flags.frames import RawFrames
from ctcli.imaging.scan import no_hint
from ctcli.io.costs import Cost, no_cost
from ctcli.io.sinograms import Description
from ctcli.io.spool import Bands, Direct, Spool, Transposed

Values = NDArray[np.generic]


def _row_of(planes: Values, row: int) -> Values:
    return planes[:, row]


@dataclass(frozen=True)
class Stack:
    """A 3D array that is read a plane at a time. `expect` says which planes will be asked for.

    The other fields let it be rearranged with at most one copy, and say beforehand what that takes.
    """

    shape: tuple[int, int, int]
    read: Callable[[int], Values]
    expect: Callable[[range], None] = no_hint
    dtype: np.dtype[Any] | None = None  # where a header states it
    cost: Callable[[int], Cost] = no_cost  # of reading so many of its planes
    swapped: "Stack | None" = None  # with the first two axes swapped, if it is stored like that
    uncopied: "Stack | None" = None  # the same planes with no copy, for reading them in order
    stored: "tuple[Stack, Callable[[Values], Values]] | None" = None  # the arguments of `valued`

    @classmethod
    def of(cls, array: Values) -> "Stack":
        planes = array.reshape(-1, *array.shape[-2:])
        count, rows, columns = planes.shape
        swapped = cls((rows, count, columns), partial(_row_of, planes), dtype=array.dtype)
        return cls((count, rows, columns), planes.__getitem__, dtype=array.dtype, swapped=swapped)

    @classmethod
    def of_rows(cls, projections: Transposed, itemsize: Callable[[], int]) -> "Stack":
        """The rows of projections that go through a spool, where a value has `itemsize` bytes."""
        views, rows, columns = projections.shape

        def cost(wanted: int) -> Cost:
            row_bytes = views * columns * itemsize()
            return Cost.of_spool(wanted * row_bytes) + Cost.of_bands(row_bytes, wanted)

        return cls((rows, views, columns), projections.read, projections.expect, cost=cost)

    def __iter__(self) -> Iterator[Values]:
        return map(self.read, range(self.shape[0]))

    def itemsize(self) -> int:
        """The bytes of one value. Where no header says so, the first plane is read."""
        return (self.for_pass().read(0).dtype if self.dtype is None else self.dtype).itemsize

    def whole_cost(self) -> Cost:
        """The cost of reading every plane."""
        return self.cost(self.shape[0])

    def for_pass(self) -> "Stack":
        """The stack for a reader that goes through its planes in order."""
        return self.uncopied or self

    def valued(self, change: Callable[[Values], Values]) -> "Stack":
        """The stack with a function applied to each value. Any copy keeps the stored type."""
        return Stack(
            self.shape,
            lambda index: change(self.read(index)),
            self.expect,
            cost=self.cost,
            swapped=self.swapped and self.swapped.valued(change),
            uncopied=self.uncopied and self.uncopied.valued(change),
            stored=(self, change),
        )

    def rearranged(self, change: Callable[[Values], Values]) -> "Stack":
        """The stack with each plane turned, mirrored or cut by a function."""
        if self.stored:
            return self.stored[0].rearranged(change).valued(self.stored[1])
        rows, columns = change(np.broadcast_to(np.uint8(0), self.shape[1:])).shape
        return replace(
            self,
            shape=(self.shape[0], rows, columns),
            read=lambda index: change(self.read(index)),
            swapped=None,
            uncopied=self.uncopied and self.uncopied.rearranged(change),
        )

    def spooled(self) -> "Stack":
        """A stack that can be read in any order. It is copied when its first plane is read."""
        if self.stored:
            return self.stored[0].spooled().valued(self.stored[1])
        dtype = self.dtype if self.dtype is not None and self.dtype.itemsize < 4 else np.dtype("f4")

        @cache
        def spool() -> Spool:
            copy, count = Spool(self.shape, dtype), self.shape[0]
            for index in progress.tracked(range(count), "copying the stream", count):
                copy.write(self.read(index)[None], index)
            return copy

        def passing(index: int) -> Values:
            with np.errstate(over="ignore"):
                is_copied = spool.cache_info().currsize
                return direct(index) if is_copied else self.read(index).astype(dtype, copy=False)

        direct = Direct(self.shape, dtype, lambda plane, row, out: spool().fill(plane, row, out))
        return Stack(
            self.shape,
            direct,
            dtype=dtype,
            cost=lambda planes: Cost.of_spool(math.prod(self.shape) * dtype.itemsize),
            uncopied=Stack(self.shape, passing, dtype=dtype),
        )

    def transposed(self) -> "Stack":
        """The stack with its first two axes swapped, which turns projections into sinograms.

        The values keep their type. Only planes that must be decoded whole go through a spool.
        """
        if self.stored:
            return self.stored[0].transposed().valued(self.stored[1])
        (views, rows, columns), source = self.shape, self.for_pass()
        if self.swapped:
            return replace(self.swapped, swapped=self)
        if isinstance(self.read, Direct) and self.read.shape == self.shape:
            row_bytes = views * columns * self.read.dtype.itemsize
            return Stack(
                (rows, views, columns),
                Bands(self.read).read,
                dtype=self.read.dtype,
                cost=lambda wanted: self.whole_cost() + Cost.of_bands(row_bytes, wanted),
                swapped=self,
            )

        def blocks(wanted: slice) -> Iterator[Values]:
            return (source.read(view)[None, wanted] for view in range(views))

        by_row = Stack.of_rows(Transposed(self.shape, blocks), cache(self.itemsize))
        return replace(
            by_row,
            dtype=self.dtype,
            cost=lambda wanted: source.whole_cost() + by_row.cost(wanted),
            swapped=self,
        )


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
    loaded: int = 0  # the bytes of arrays that were loaded whole when the file was opened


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
