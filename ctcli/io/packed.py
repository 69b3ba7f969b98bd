"""Compressed values, which are unpacked only once they are read."""

import gzip
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctcli.base import inputs, limits, progress
from ctcli.base.errors import reading
from ctcli.io.costs import Cost
from ctcli.io.measurement import Stack, Values
from ctcli.io.spool import BLOCK, Direct, check_holds, read_rows, scratch

Shape = tuple[int, int, int]
Blocks = Callable[[], Iterator[bytes]]  # gives the unpacked bytes from their start


def unpacked(blocks: Iterable[bytes], needed: int, name: str) -> IO[bytes]:
    """A temporary file with at least the first `needed` bytes of some blocks."""
    with scratch():
        spool = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with progress.bar(f"unpacking {name}", needed) as update:
            for block in blocks:
                with scratch():
                    spool.write(block)
                    spool.flush()
                if spool.tell() > needed:
                    break
                update(spool.tell())
        check_holds(needed, spool.tell())
    except BaseException:
        spool.close()
        raise
    return spool


def _gzip_blocks(path: Path) -> Any:
    with gzip.open(path) as file:
        yield from iter(lambda: file.read(BLOCK), b"")


def gunzipped(path: Path, needed: int) -> IO[bytes]:
    """The first `needed` bytes of a gzip file, unpacked into a temporary file."""
    check_holds(needed, path.stat().st_size, limits.BEST_DEFLATE)
    with closing(_gzip_blocks(path)) as blocks:
        return unpacked(blocks, needed, path.name)


def in_gzip(path: Path, kind: str, shape: Shape, dtype: np.dtype[Any], offset: int) -> Stack:
    """Planes that follow each other in a gzip file, from `offset` on in its unpacked bytes."""
    packed = Packed(path, kind, shape, dtype, offset, partial(_gzip_blocks, path))
    check_holds(packed.needed, path.stat().st_size, limits.BEST_DEFLATE)
    return packed.stack()


class Packed:
    """Planes in a compressed stream. Reading them in any order takes a copy, and a pass none."""

    def __init__(
        self, path: Path, kind: str, shape: Shape, dtype: np.dtype[Any], offset: int, blocks: Blocks
    ) -> None:
        self.path, self.kind, self.shape, self.dtype = path, kind, shape, dtype
        self.offset, self.blocks = offset, blocks
        self.plane_bytes = math.prod(shape[1:]) * dtype.itemsize
        self.needed = offset + shape[0] * self.plane_bytes
        self._copy: IO[bytes] | None = None
        self._stream: Iterator[bytes] | None = None
        self._ahead, self._place = bytearray(), 0  # bytes from the stream, and where they start
        inputs.add(path)

    def stack(self) -> Stack:
        """The planes, which are unpacked into a temporary file when the first is read."""
        return Stack(
            self.shape,
            Direct(self.shape, self.dtype, self._fill),
            dtype=self.dtype,
            cost=lambda planes: Cost(copied=self.needed),
            uncopied=Stack(self.shape, self.passing, dtype=self.dtype),
        )

    def _fill(self, plane: int, row: int, out: Values) -> None:
        with reading(str(self.path), self.kind):
            if self._copy is None:
                self._stream, self._ahead = None, bytearray()
                self._copy = unpacked(self.blocks(), self.needed, self.path.name)
                weakref.finalize(self, self._copy.close)
            start = plane * self.plane_bytes + row * self.shape[2] * self.dtype.itemsize
            read_rows(self._copy, self.offset + start, self.plane_bytes, out)

    def passing(self, index: int) -> Values:
        """A plane straight from the stream, which starts again if it has passed that plane."""
        if self._copy is not None:
            return Direct(self.shape, self.dtype, self._fill)(index)
        start = self.offset + index * self.plane_bytes
        if self._stream is None or start < self._place:
            self._stream, self._ahead, self._place = self.blocks(), bytearray(), 0
        with reading(str(self.path), self.kind):
            for block in self._stream if self._end() <= start + self.plane_bytes else ():
                self._ahead += block
                self._drop_before(start)
                if self._end() > start + self.plane_bytes:  # so the last plane's checksum is read
                    break
            if self._end() < start + self.plane_bytes:
                check_holds(self.needed, self._end())
        self._drop_before(start)
        return np.frombuffer(self._ahead[: self.plane_bytes], self.dtype).reshape(self.shape[1:])

    def _end(self) -> int:
        return self._place + len(self._ahead)

    def _drop_before(self, start: int) -> None:
        count = min(start - self._place, len(self._ahead))
        del self._ahead[:count]
        self._place += count
