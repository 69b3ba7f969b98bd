"""The detector and the image grid, each as axes of evenly spaced cells."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError

Floats = NDArray[np.floating]


@dataclass(frozen=True)
class Axis:
    """A line of `count` cells, `spacing` mm apart. Its zero is `offset` cells from its middle."""

    count: int
    spacing: float
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not (self.count >= 1 and 0 < self.spacing < math.inf and math.isfinite(self.offset)):
            raise InputError(f"{self} needs a cell, a spacing above 0 and a finite offset.")

    @property
    def center(self) -> float:
        """The index that lies at zero."""
        return (self.count - 1) / 2 + self.offset

    def centred_on(self, index: float) -> "Axis":
        """The same cells, with zero at this index."""
        return replace(self, offset=float(index) - (self.count - 1) / 2)

    def cropped(self, cells: range) -> "Axis":
        """These cells in their places. A range that passes an end adds cells there."""
        shift = (self.count - cells.start - cells.stop) / 2
        return Axis(len(cells), self.spacing, self.offset + shift)

    def binned(self, factor: int) -> "Axis":
        """Each `factor` cells as one. A remainder at the far end is left out."""
        if factor < 1:
            raise InputError(f"cells cannot be binned by {factor}.")
        factor = min(factor, self.count)
        return self.cropped(range(self.count // factor * factor)).resampled(self.count // factor)

    def resampled(self, count: int) -> "Axis":
        """Another number of cells over the same length."""
        zoom = max(count, 1) / self.count
        return Axis(count, self.spacing / zoom, self.offset * zoom)


@dataclass(frozen=True)
class Detector:
    """The detector's elements. The central ray meets it at the zeros of its axes.

    A detector with no `rows` measures one slice at a time. A `curved` one is an arc about the
    source. `tilt` turns it in its own plane, in degrees.
    """

    columns: Axis
    rows: Axis | None = None
    curved: bool = False
    tilt: float = 0.0

    def binned(self, factor: int) -> "Detector":
        """The detector with each `factor` columns, and as many rows, as one."""
        rows = self.rows and self.rows.binned(factor)
        return replace(self, columns=self.columns.binned(factor), rows=rows)

    def refined(self, across: int, along: int = 1) -> "Detector":
        """The detector with each column split into `across` and each row into `along`."""
        rows = self.rows and self.rows.resampled(along * self.rows.count)
        return replace(self, columns=self.columns.resampled(across * self.columns.count), rows=rows)

    def cropped(self, rows: range | None = None, columns: range | None = None) -> "Detector":
        """These rows and columns in their places."""
        return replace(
            self,
            columns=self.columns.cropped(columns) if columns else self.columns,
            rows=self.rows.cropped(rows) if rows and self.rows else self.rows,
        )


@dataclass(frozen=True)
class Grid:
    """The image's pixels. With `slices` they are the voxels of a volume."""

    rows: Axis
    columns: Axis
    slices: Axis | None = None

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes in the order of the image's array."""
        return tuple(filter(None, (self.slices, self.rows, self.columns)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(axis.count for axis in self.axes)

    def resampled(self, rows: int, columns: int, slices: int | None = None) -> "Grid":
        """Other numbers of cells over the same field."""
        stack = self.slices.resampled(slices) if slices and self.slices else self.slices
        return Grid(self.rows.resampled(rows), self.columns.resampled(columns), stack)

    def binned(self, factor: int) -> "Grid":
        """The grid with each `factor` cells along every axis as one."""
        stack = self.slices and self.slices.binned(factor)
        return Grid(self.rows.binned(factor), self.columns.binned(factor), stack)

    def cropped(
        self, slices: range | None = None, rows: range | None = None, columns: range | None = None
    ) -> "Grid":
        """These slices, rows and columns in their places."""
        return Grid(
            self.rows.cropped(rows) if rows else self.rows,
            self.columns.cropped(columns) if columns else self.columns,
            self.slices.cropped(slices) if slices and self.slices else self.slices,
        )
