"""Reading arrays in another order than they are stored in, and scratch space for that."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctcli.base import limits, progress
from ctcli.base.errors import writing
from ctcli.io.costs import band_rows

BLOCK = 1 << 20
_READ_AHEAD = 8  # the factor by which a band of rows grows while rows are read in order


def scratch() -> AbstractContextManager[None]:
    """Report a failure to write a temporary file, with advice."""
    return writing(
        f"a temporary file in {tempfile.gettempdir()}", "Set TMPDIR to a folder with more room."
    )


@dataclass(frozen=True)
class Direct:
    """A reader of planes that can also read some rows of each without the others.

    `fill(plane, row, out)` fills `out` with whole rows, from that plane and that row on.
    """

    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    fill: Callable[[int, int, NDArray[Any]], None]

    def __call__(self, index: int) -> NDArray[Any]:
        out = np.empty((1, *self.shape[1:]), self.dtype)
        self.fill(range(self.shape[0])[index], 0, out)
        return out[0]


def read_rows(file: Any, start: int, stride: int, out: NDArray[Any]) -> None:
    """Fill the planes of `out` from a file, in which they lie `stride` bytes apart."""
    for index, plane in enumerate(out.view(np.uint8)):
        file.seek(start + index * stride)
        rest = plane.data.cast("B")
        while rest:
            if not (count := file.readinto(rest)):
                raise ValueError("it ends before its last value")
            rest = rest[count:]


class Spool:
    """A 3D array of zeros, in memory while it is small and in a temporary file otherwise."""

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike = np.float32, on_disk: bool = False
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        size = math.prod(shape) * self.dtype.itemsize
        is_small = size <= limits.BUFFER_BYTES and not on_disk
        self._array = np.zeros(shape, self.dtype) if is_small else None
        if self._array is None:
            with scratch():
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._file.truncate(size)

    def _offset(self, plane: int, row: int) -> int:
        return (plane * self.shape[1] + row) * self.shape[2] * self.dtype.itemsize

    def write(self, block: NDArray[Any], plane: int, row: int = 0) -> None:
        """Store a 3D block of whole lines, with its first at `plane` and `row`."""
        if self._array is not None:
            self._array[plane : plane + len(block), row : row + block.shape[1]] = block
            return
        with scratch():
            for index, lines in enumerate(block, plane):
                self._file.seek(self._offset(index, row))
                self._file.write(np.ascontiguousarray(lines, self.dtype).view(np.uint8).data)
            self._file.flush()

    def fill(self, plane: int, row: int, out: NDArray[Any]) -> None:
        """Fill a 3D block of whole lines, with its first from `plane` and `row`."""
        if self._array is not None:
            out[...] = self._array[plane : plane + len(out), row : row + out.shape[1]]
        elif out.size:
            read_rows(self._file, self._offset(plane, row), self._offset(1, 0), out)

    def read(self, planes: slice, rows: slice = slice(None)) -> NDArray[Any]:
        """A copy of a 3D block of whole lines. Neither slice has a step."""
        wanted, lines = range(self.shape[0])[planes], range(self.shape[1])[rows]
        block = np.empty((len(wanted), len(lines), self.shape[2]), self.dtype)
        self.fill(wanted.start, lines.start, block)
        return block


class Bands:
    """The same row of every plane. While rows are asked for in order, it reads ever more ahead."""

    def __init__(self, source: Direct | Spool) -> None:
        self.source, self._held = source, range(0)
        self._buffer = self._band = np.empty(0, source.dtype)

    def read(self, row: int) -> NDArray[Any]:
        planes, rows, columns = self.source.shape
        row = range(rows)[row]
        if row not in self._held:
            most = band_rows(planes * columns * self.source.dtype.itemsize)
            ahead = _READ_AHEAD * len(self._held) * (row == self._held.stop)
            count, self._held = max(1, min(ahead, most, rows - row)), range(0)
            if self._buffer.size < (size := planes * count * columns):
                self._buffer = self._band = np.empty(0)  # the old one is freed first
                self._buffer = np.empty(size, self.source.dtype)
            self._band = self._buffer[:size].reshape(planes, count, columns)
            self.source.fill(0, row, self._band)
            self._held = range(row, row + count)
        return self._band[:, row - self._held.start].copy()


class Transposed:
    """Projections (views, rows, columns) that must be decoded whole, read a row at a time.

    The first read goes through the source once and spools it. `blocks` takes a range of rows, and
    gives those rows of all views in order, as blocks (some views, rows, columns).
    """

    def __init__(
        self, shape: tuple[int, int, int], blocks: Callable[[slice], Iterable[NDArray[Any]]]
    ) -> None:
        self.shape, self.blocks = shape, blocks
        self._rows = range(shape[1])
        self._bands: Bands | None = None

    def expect(self, rows: range) -> None:
        """Spool only these rows, unless another is asked for."""
        if self._bands is None or rows.start < self._rows.start or rows.stop > self._rows.stop:
            self._rows, self._bands = rows, None

    def read(self, row: int) -> NDArray[Any]:
        if row not in self._rows:
            self._rows, self._bands = range(self.shape[1]), None
        if self._bands is None:
            self._bands = Bands(self._fill())
        return self._bands.read(row - self._rows.start)

    def _fill(self, dtype: DTypeLike | None = None) -> Spool:
        """Spool the views in their own type. If they differ in type, start again in a wider one."""
        spool, view, shape = None, 0, (self.shape[0], len(self._rows), self.shape[2])
        with progress.bar("copying the projections", shape[0]) as update:
            for block in self.blocks(slice(self._rows.start, self._rows.stop)):
                spool = spool or Spool(shape, block.dtype if dtype is None else dtype)
                if not np.can_cast(block.dtype, spool.dtype):
                    wider, spool = np.result_type(block.dtype, spool.dtype), None
                    return self._fill(wider)
                spool.write(block, view)
                update(view := view + len(block))
        assert spool is not None
        return spool


def check_holds(needed: int, size: int, ratio: int = 1) -> None:
    """Refuse a claim to more bytes than `size` bytes hold, or unpack to at the best `ratio`."""
    if needed > size * ratio:
        raise ValueError(f"its header claims {needed} bytes, and it holds {size}")
