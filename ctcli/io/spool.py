"""Scratch space for arrays that must be read in another order than they are stored in."""

import gzip
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctcli.base import limits
from ctcli.base.errors import writing

_BLOCK = 1 << 20


def _scratch() -> AbstractContextManager[None]:
    return writing(
        f"a temporary file in {tempfile.gettempdir()}", "Set TMPDIR to a folder with more room."
    )


class Spool:
    """A 3D array of zeros, in memory while it is small and in a temporary file otherwise."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        size = math.prod(shape) * self.dtype.itemsize
        self._array = np.zeros(shape, self.dtype) if size <= limits.BUFFER_BYTES else None
        if self._array is None:
            with _scratch():
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._file.truncate(size)

    def _seek(self, plane: int, row: int) -> None:
        self._file.seek((plane * self.shape[1] + row) * self.shape[2] * self.dtype.itemsize)

    def write(self, block: NDArray[Any], plane: int, row: int = 0) -> None:
        """Store a 3D block of whole lines, with its first at `plane` and `row`."""
        if self._array is not None:
            self._array[plane : plane + len(block), row : row + block.shape[1]] = block
            return
        with _scratch():
            for index, lines in enumerate(block, plane):
                self._seek(index, row)
                self._file.write(lines.astype(self.dtype, copy=False).tobytes())
            self._file.flush()

    def read(self, planes: slice, rows: slice = slice(None)) -> NDArray[Any]:
        """A copy of a 3D block of whole lines. Neither slice has a step."""
        if self._array is not None:
            return self._array[planes, rows].copy()
        wanted, lines = range(self.shape[0])[planes], range(self.shape[1])[rows]
        block = np.empty((len(wanted), len(lines), self.shape[2]), self.dtype)
        for index, plane in zip(wanted, block, strict=True):
            self._seek(index, lines.start)
            self._file.readinto(plane.view(np.uint8).data)
        return block


class Transposed:
    """Projections (views, rows, columns), read a row of every view at a time.

    The first read goes through the source once and spools it. `blocks` takes a range of rows, and
    gives those rows of all views in order, as blocks (some views, rows, columns).
    """

    def __init__(
        self, shape: tuple[int, int, int], blocks: Callable[[slice], Iterable[NDArray[Any]]]
    ) -> None:
        self.shape, self.blocks = shape, blocks
        self._rows, self._spool = range(shape[1]), None

    _spool: Spool | None

    def expect(self, rows: range) -> None:
        """Spool only these rows, unless another is asked for."""
        if self._spool is None or rows.start < self._rows.start or rows.stop > self._rows.stop:
            self._rows, self._spool = rows, None

    def read(self, row: int) -> NDArray[Any]:
        if row not in self._rows:
            self._rows, self._spool = range(self.shape[1]), None
        if self._spool is None:
            self._spool = self._fill()
        row -= self._rows.start
        return self._spool.read(slice(row, row + 1))[0]

    def _fill(self) -> Spool:
        spool, view = None, 0
        for block in self.blocks(slice(self._rows.start, self._rows.stop)):
            spool = spool or Spool((len(self._rows), *self.shape[::2]), block.dtype)
            spool.write(block.transpose(1, 0, 2), 0, view)
            view += len(block)
        assert spool is not None
        return spool


def gunzipped(path: Path, needed: int) -> IO[bytes]:
    """The first `needed` bytes of a gzip file, unpacked into a temporary file."""
    if needed > (size := path.stat().st_size) * limits.BEST_DEFLATE:
        raise ValueError(f"its header claims {needed} bytes, and it holds {size}")
    with _scratch():
        spool = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with gzip.open(path) as file:
            while spool.tell() <= needed and (block := file.read(_BLOCK)):
                with _scratch():
                    spool.write(block)
                    spool.flush()
        if spool.tell() < needed:
            raise ValueError(f"its header claims {needed} bytes, and it holds {spool.tell()}")
    except BaseException:
        spool.close()
        raise
    return spool
