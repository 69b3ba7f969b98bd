"""NRRD, with its values attached or detached. pynrrd parses the header's fields."""

import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ctcli.base.errors import InputError, reading
from ctcli.imaging import units
from ctcli.io.readers.payload import Payload, data_files, header_lines
from ctcli.io.readers.stored import Stored, check_shape, in_space, rescaled

_TYPES = {
    "i1": "signed char|int8",
    "u1": "uchar|unsigned char|uint8",
    "i2": "(signed )?short( int)?|int16",
    "u2": "ushort|unsigned short( int)?|uint16",
    "i4": "(signed )?int|int32",
    "u4": "uint|unsigned int|uint32",
    "i8": "longlong|(signed )?long long( int)?|int64",
    "u8": "ulonglong|unsigned long long( int)?|uint64",
    "f4": "float",
    "f8": "double",
}
_ENCODINGS = {"raw": "raw", "gzip": "deflate", "gz": "deflate", "bzip2": "bzip2", "bz2": "bzip2"}
_ENCODINGS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_TO_LPS = {"ras": (-1, -1, 1), "las": (1, -1, 1)}
_COLOURS = re.compile(r"color|vector|complex|matrix", re.IGNORECASE)


def read(path: Path) -> Stored:
    """The array in a .nrrd file, or the one that a .nhdr file describes."""
    with reading(path, "NRRD"):
        header, notes, files, start = _header(path)
        if missing := [key for key in ("type", "sizes", "encoding") if key not in header]:
            raise ValueError(f"its header has no {missing[0]}")
        sizes = header["sizes"].tolist()
        kinds = zip(header.get("kinds", ()), sizes, strict=False)
        if any(size > 1 and _COLOURS.search(kind) for kind, size in kinds):
            raise InputError(f"{path}: it has several values a pixel. Save one grey channel.")
        first = int(len(sizes) > 3 and sizes[0] == 1)  # an axis of one channel
        shape, name = check_shape(path, sizes[first:]), header["type"].lower().removesuffix("_t")
        code = next((code for code, names in _TYPES.items() if re.fullmatch(names, name)), None)
        encoding = _ENCODINGS.get(header["encoding"].lower())
        if not code or not encoding:
            raise InputError(
                f"{path}: ctcli cannot read values of type {name[:40]} in the encoding "
                f"{header['encoding'][:40]}. Save real numbers as raw or gzip."
            )
        dtype = np.dtype((">" if header.get("endian", "").lower() == "big" else "<") + code)
        lines, skip = (header.get(f"{n} skip", header.get(f"{n}skip", 0)) for n in ("line", "byte"))
        skips = (skip, 0) if encoding in ("raw", "text") else (0, skip)
        stack = Payload("NRRD", shape, dtype, encoding, lines, *skips).stack(files, start)
        stack = rescaled(stack, notes.get("ctcli_slope"), notes.get("ctcli_intercept"))
        unit = units.stated(notes.get("ctcli_units") or header.get("sample units", "").strip('"'))
        return Stored(path, stack, unit=unit, **_grid(header, first))


def _header(path: Path) -> tuple[dict[str, Any], dict[str, str], list[Path], int]:
    """The fields, the key/value pairs, the files with the values, and where they start."""
    fields, notes, files = [], {}, None
    with path.open("rb") as file:
        if not re.fullmatch(rb"NRRD00[\d.]+\s+", file.readline(16)):
            raise ValueError("it does not start as NRRD files do")
        lines = header_lines(path, file)
        for line in iter(lambda: next(lines, ""), ""):
            key, _, value = line.partition(":")
            if key.startswith("#"):
                continue
            if value.startswith("="):
                notes[key.strip()] = value[1:].strip()
            elif key.lower().replace(" ", "") == "datafile":
                files = data_files(path, value.strip(), lines)
            else:
                fields.append(f"{key.lower()}:{value.replace('µ', 'u').replace('μ', 'u')}")
        header = nrrd.read_header(["NRRD0005", *fields])
        return header, notes, [path] if files is None else files, 0 if files else file.tell()


def _grid(header: dict[str, Any], first: int) -> dict[str, Any]:
    label = next(iter(header.get("space units") or header.get("units", [])[first:]), "")
    scale = units.millimetres(label) or 1.0
    if "space directions" not in header:
        spacings = header.get("spacings", np.zeros(0))[first : first + 3]
        return {"spacing": tuple(scale * float(n) for n in spacings)}
    space = header.get("space", "").lower()
    initials = "".join(word[:1] for word in space.split("-")) if "-" in space else space
    signs = np.array(_TO_LPS.get(initials[:3], (1, 1, 1)))
    vectors = np.nan_to_num(np.array(header["space directions"], float)[first : first + 3])
    if not vectors[:2].any(axis=1).all():
        return {}
    with np.errstate(all="ignore"):
        return {
            "spacing": tuple((scale * np.linalg.norm(vectors, axis=1)).tolist()),
            "origin": scale * signs * np.array([*header.get("space origin", ()), 0, 0, 0][:3]),
            "axes": in_space(vectors) * signs,
        }
