"""MetaImage: a .mha file, or a .mhd header whose values lie in other files."""

from pathlib import Path

import numpy as np

from ctcli.base.errors import InputError, reading
from ctcli.geometry import Floats
from ctcli.imaging import units
from ctcli.io.readers.payload import Payload, data_files, header_lines
from ctcli.io.readers.stored import Stored, check_shape, in_space, rescaled

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


class _Header(dict[str, str]):
    """The values by their keys in lower case. Several of the format's keys mean the same."""

    def text(self, *keys: str) -> str:
        return next((self[key] for key in keys if key in self), "")

    def is_true(self, *keys: str) -> bool:
        return self.text(*keys)[:1] in ("T", "t", "1")

    def numbers(self, *keys: str) -> Floats:
        return np.array([float(word) for word in self.text(*keys).split(maxsplit=100)[:100]])


def read(path: Path) -> Stored:
    """The array in a .mha file, or the one that a .mhd file describes."""
    with reading(path, "MetaImage"):
        header, files, start = _header(path)
        if missing := [key for key in ("DimSize", "ElementType") if key.lower() not in header]:
            raise ValueError(f"its header has no {missing[0]}")
        sizes = [int(size) for size in header.numbers("dimsize")]
        shape, name = check_shape(path, sizes), header["elementtype"]
        code = _TYPES.get(name.upper().removeprefix("MET_").removesuffix("_ARRAY"))
        if not code or header.get("elementnumberofchannels", "1") != "1":
            raise InputError(
                f"{path}: its pixels are not one real number each ({name[:40]}). Save one grey "
                "channel."
            )
        is_big = header.is_true("binarydatabyteordermsb", "elementbyteordermsb")
        encoding = "deflate" if header.is_true("compresseddata") else "raw"
        if "binarydata" in header and not header.is_true("binarydata"):
            encoding = "text"
        skip = int(header.get("headersize", 0))
        start = 0 if skip > 0 else start  # HeaderSize counts from the start of the file
        payload = Payload("MetaImage", shape, np.dtype("<>"[is_big] + code), encoding, 0, skip)
        stack = rescaled(
            payload.stack(files, start), header.get("ctcli_slope"), header.get("ctcli_intercept")
        )
        matrix = header.numbers("transformmatrix", "rotation", "orientation")
        return Stored(
            path,
            stack,
            tuple(header.numbers("elementspacing", "elementsize")[:3].tolist()),
            np.array([*header.numbers("offset", "position", "origin"), 0, 0, 0][:3], float),
            in_space(matrix.reshape(len(sizes), -1)[:3]) if matrix.any() else np.eye(3),
            units.stated(header.text("ctcli_units")),
        )


def _header(path: Path) -> tuple[_Header, list[Path], int]:
    """The header, the files with the values, and where they start."""
    header = _Header()
    with path.open("rb") as file:
        lines = header_lines(path, file)
        for line in lines:
            key, _, value = (part.strip() for part in line.partition("="))
            if "\0" in key:
                break
            if key.lower() != "elementdatafile":
                header[key.lower()] = value
            elif value.upper() == "LOCAL":
                return header, [path], file.tell()
            else:
                return header, data_files(path, value, lines), 0
    raise ValueError("its header has no ElementDataFile")
