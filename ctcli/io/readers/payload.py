"""The text header and the values of NRRD and MetaImage, which may lie in other files."""

import bz2
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctcli.base import inputs, limits
from ctcli.base.errors import InputError, reading
from ctcli.io.measurement import Stack
from ctcli.io.packed import Packed
from ctcli.io.spool import BLOCK, check_holds
from ctcli.io.stacks import Shape, in_file, joined

_BEST_RATIOS = {"deflate": limits.BEST_DEFLATE, "bzip2": 2**26, "text": 8}
_NUMBERED = re.compile(r"([^%]*%\d{0,2}[di][^%]*?)\s+(-?\d+)\s+(-?\d+)(?:\s+(-?\d+))?(?:\s+\d)?")


def header_lines(path: Path, file: IO[bytes]) -> Iterator[str]:
    """A file's lines, for as long as they are asked for and within the limit."""
    while line := file.readline(limits.TEXT_BYTES + 1):
        if file.tell() > limits.TEXT_BYTES:
            raise InputError(
                f"{path}: its header is past the limit of {limits.TEXT_BYTES} bytes. Export it "
                "again with fewer notes."
            )
        yield line.decode("utf-8-sig", "surrogateescape").strip()


def data_files(path: Path, value: str, rest: Iterator[str]) -> list[Path]:
    """The files that a header names: one, a numbered series, or a LIST in its other lines."""
    names = [value]
    if re.fullmatch(r"LIST(\s+\dD?)?", value):
        names = list(filter(None, rest))
    elif match := _NUMBERED.fullmatch(value):
        first, last, step = int(match[2]), int(match[3]), int(match[4] or 1)
        numbers = range(first, last + (1 if step > 0 else -1), step)[: limits.SLICES + 1]
        names = [match[1] % number for number in numbers]
    files = []
    for name in (name.strip('"') for name in names):
        # A header that was copied from another machine may still hold that machine's folders.
        places = path.parent / name, path.parent / re.split(r"[/\\]", name)[-1]
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(
                f"{path}: its values are in {name[:200]}, which is missing. Copy that too."
            )
        files.append(found)
    return files


@dataclass(frozen=True)
class Payload:
    """How the values are stored. `encoding` is raw, deflate, bzip2 or text."""

    kind: str
    shape: Shape
    dtype: np.dtype[Any]
    encoding: str
    skipped_lines: int = 0
    skipped_bytes: int = 0  # -1 means that the values end the file
    skipped_unpacked: int = 0

    def stack(self, files: list[Path], start: int) -> Stack:
        """The values, which are shared evenly among `files` and begin at `start` in each."""
        if not files or self.shape[0] % len(files):
            raise ValueError(f"it names {len(files)} files for {self.shape[0]} slices")
        shape = (self.shape[0] // len(files), *self.shape[1:])
        if len(files) == 1 or self.encoding == "raw":
            return joined([(file, self._part(file, start, shape)) for file in files])

        # Many packed files are unpacked as they are read, so that few are open at once.
        def read(index: int) -> Any:
            with reading(files[index // shape[0]], self.kind):
                part = self._part(files[index // shape[0]], start, shape)
                return part.for_pass().read(index % shape[0])

        for file in files:
            inputs.add(file)
        return Stack(self.shape, read, dtype=self.dtype)

    def _part(self, path: Path, start: int, shape: Shape) -> Stack:
        needed = math.prod(shape) * self.dtype.itemsize
        with reading(path, self.kind), path.open("rb") as file:
            size = path.stat().st_size
            file.seek(start)
            for _ in zip(range(self.skipped_lines), header_lines(path, file), strict=False):
                pass
            start = file.tell() + max(self.skipped_bytes, 0)
            if self.encoding == "raw":
                check_holds(start + needed, size)
                start = size - needed if self.skipped_bytes < 0 else start
                return in_file(path, self.kind, shape, self.dtype, start)
            needed += (skipped := max(self.skipped_unpacked, 0))
            check_holds(needed, size, _BEST_RATIOS[self.encoding])
            blocks = partial(self._blocks_in, path, start)
            return Packed(path, self.kind, shape, self.dtype, skipped, blocks).stack()

    def _blocks_in(self, path: Path, start: int) -> Iterator[bytes]:
        with path.open("rb") as file:
            file.seek(start)
            yield from self._blocks(file)

    def _blocks(self, file: IO[bytes]) -> Iterator[bytes]:
        if self.encoding == "deflate":
            yield from _inflated(file)
        elif self.encoding == "bzip2":
            with bz2.open(file) as packed:
                yield from iter(lambda: packed.read(BLOCK), b"")
        else:
            while text := file.read(BLOCK):
                while len(text) < BLOCK + 64 and (letter := file.read(1)).strip(b", \t\r\n"):
                    text += letter
                yield np.array(text.replace(b",", b" ").split()).astype(self.dtype).tobytes()


def _inflated(file: IO[bytes]) -> Iterator[bytes]:
    """The blocks of a zlib stream, or of one or more gzip members."""
    packed = file.read(BLOCK)
    while packed:
        stream = zlib.decompressobj(32 + zlib.MAX_WBITS)
        while not stream.eof:
            packed = packed or file.read(BLOCK)
            if not (block := stream.decompress(packed, BLOCK)) and not packed and not stream.eof:
                raise ValueError("its compressed values end early")
            yield block
            packed = stream.unconsumed_tail
        packed = stream.unused_data + file.read(2)
        packed = packed if packed.startswith(b"\x1f\x8b") else b""
