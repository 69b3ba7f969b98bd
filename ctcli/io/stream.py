"""What flows through a pipe: one line of JSON that describes an array, then the array as a .npy.

A bare .npy is read too. Slices are sent as they are ready, and read as they arrive.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any, Literal

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from ctcli.base import limits
from ctcli.base.errors import InputError, reading
from ctcli.base.settings import Settings, check_version, validate
from ctcli.base.textfile import Document, decode, parse_json
from ctcli.geometry import Length
from ctcli.imaging.units import UNLABELLED
from ctcli.imaging.volume import Array, Placement, Volume
from ctcli.io import npy

FORMAT_VERSION = 3  # a stream is marked with the oldest version that can hold it
NAME = "stdin"
_MAGIC = b"ctcli "
_BLOCK = 1 << 20


class _Images(Settings):
    pixel_size: tuple[Length, Length] | None = None
    placement: Placement | None = None
    units: Literal["hu", "mu"] | None = None


@dataclass
class Incoming:
    """An array that is arriving, with its line of JSON if it had one."""

    file: IO[bytes]
    document: Document | None
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    _latest: tuple[int, NDArray[np.generic]] | None = None

    def read(self, index: int) -> NDArray[np.generic]:
        """Read a slice. Slices must be read in order, but the latest can be read again."""
        while self._latest is None or self._latest[0] < index:
            number = self._latest[0] + 1 if self._latest else 0
            size = self.shape[1] * self.shape[2] * self.dtype.itemsize
            data = _exactly(self.file, size)
            if len(data) < size:
                raise InputError(
                    f"{NAME}: the stream ended after {number} of {self.shape[0]} slices. Check "
                    "the command that feeds it."
                )
            self._latest = number, np.frombuffer(data, self.dtype).reshape(self.shape[1:])
        if self._latest[0] != index:
            raise InputError(
                f"{NAME}: this command reads its input more than once. Save it to a file first."
            )
        return self._latest[1]


def _exactly(file: IO[bytes], size: int) -> bytearray:
    """Read up to `size` bytes in blocks, so that memory follows what arrives and not a header."""
    data = bytearray()
    while len(data) < size and (block := file.read(min(size - len(data), _BLOCK))):
        data += block
    return data


def receive(file: IO[bytes], kind: str) -> Incoming:
    """Start to read a stream of this `kind`, which is `sinograms` or `images`."""
    if file.isatty():
        raise InputError(
            f"{NAME}: it is a terminal. Pipe another ctcli command into it, or name a file."
        )
    start, document = bytes(_exactly(file, len(_MAGIC))), None
    if not start:
        raise InputError(f"{NAME}: the stream is empty. Check the command that feeds it.")
    if start == _MAGIC:
        document = parse_json(decode(file.readline(limits.TEXT_BYTES + 1), NAME), NAME)
        if (sent := document.values.pop("kind", None)) != kind:
            raise InputError(
                f"{NAME}: the stream holds {str(sent)[:20]}, and this command takes {kind}."
            )
        start = bytes(_exactly(file, len(npy_format.MAGIC_PREFIX)))
    if start != npy_format.MAGIC_PREFIX:
        raise InputError(
            f"{NAME}: this is neither ctcli's stream nor a .npy. Pipe from ctcli, or name a file."
        )
    with reading(NAME, ".npy"):
        shape, fortran, dtype = npy.read_fields(file, tuple(_exactly(file, 2)))
    if fortran:
        raise InputError(
            f"{NAME}: an array in Fortran order cannot flow slice by slice. Name the file instead."
        )
    return Incoming(file, document, npy.check_array(NAME, shape, dtype), dtype)


def read_volume(file: IO[bytes]) -> Volume:
    """The images in a stream."""
    incoming, header = receive(file, "images"), _Images()
    if incoming.document:
        check_version(incoming.document, FORMAT_VERSION)
        header = validate(_Images, incoming.document)
    if header.placement and len(header.placement.positions) != incoming.shape[0]:
        raise InputError(
            f"{NAME}: there are {incoming.shape[0]} slices and {len(header.placement.positions)} "
            "positions."
        )
    return Volume(
        NAME,
        incoming.shape,
        incoming.read,
        header.pixel_size,
        header.placement,
        streamed=True,
        unit=header.units or (UNLABELLED if incoming.document else None),
    )


def check_output(file: IO[bytes]) -> None:
    """Refuse to send a stream to a terminal."""
    if file.isatty():
        raise InputError("stdout is a terminal, and the stream is binary. Pipe it, or name a file.")


def send(
    file: IO[bytes],
    kind: str,
    header: dict[str, Any],
    shape: tuple[int, int, int],
    slices: Iterable[Array],
) -> None:
    """Write a stream, flushing after each slice."""

    def flushed() -> Iterator[Array]:
        for values in slices:
            yield values
            file.flush()

    header = {"kind": kind, "format_version": 1, **header}
    file.write(_MAGIC + json.dumps(header, allow_nan=False).encode() + b"\n")
    npy.write(file, shape, flushed())
