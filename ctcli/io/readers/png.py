"""PNG frames and slices. libpng decodes them, because Pillow keeps only 8 bits of RGB's 16."""

import logging
import struct
from pathlib import Path

import imagecodecs
import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, reading
from ctcli.io.measurement import Stack, Values
from ctcli.io.readers.stored import Stored, check_shape
from ctcli.io.spool import check_holds

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_MOST_CHUNKS = 64

# It logs libpng's remarks on colour profiles, which have no bearing on the values.
logging.getLogger("imagecodecs").setLevel(logging.CRITICAL)


def read(path: Path) -> Stored:
    """One grey picture. Its resolution is for printing, so it gives no pixel size."""
    with reading(path, "PNG"), path.open("rb") as file:
        if file.read(len(_START)) != _START:
            raise ValueError("it does not start as PNG files do")
        columns, rows, bits = struct.unpack(">IIB", file.read(9))
        shape = check_shape(path, [columns, rows])
        check_holds(rows * columns * bits // 8, path.stat().st_size, limits.BEST_DEFLATE)

    def decoded(_: int) -> Values:
        with reading(path, "PNG"):
            values = imagecodecs.png_decode(path.read_bytes()).reshape(rows, columns, -1)
        if values.shape[2] > 2 and any((values[..., n] != values[..., 0]).any() for n in (1, 2)):
            raise InputError(
                f"{path}: it is a colour picture. Save the values in one grey channel."
            )
        return values[..., 0]

    return Stored(path, Stack(shape, decoded, dtype=np.dtype("u2" if bits > 8 else "u1")))


def is_preview(path: Path) -> bool:
    """Whether ctcli drew this picture to be looked at, so that it holds no data."""
    with reading(path, "PNG"), path.open("rb") as file:
        file.seek(8)
        for _ in range(_MOST_CHUNKS):
            chunk = file.read(21)
            if chunk[8:] == b"ctcli_record\0":
                return True
            file.seek(int.from_bytes(chunk[:4], "big") + 12 - len(chunk), 1)
            if chunk[4:8] in (b"IDAT", b""):
                break
    return False
