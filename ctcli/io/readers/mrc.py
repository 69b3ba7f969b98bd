"""MRC, as electron microscopes and IMOD write it, and the tilt angles that belong to it.

mrcfile supplies the header's layout. Its reader is not used, because it allocates whatever the
header claims for the extended header, and refuses or warns of files from before MRC2014.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ctcli.base import progress
from ctcli.base.errors import InputError, reading
from ctcli.geometry.angle_files import read_angles
from ctcli.imaging import units
from ctcli.io.measurement import Stack
from ctcli.io.readers.stored import Stored, check_shape, rescaled
from ctcli.io.spool import Direct, check_holds
from ctcli.io.stacks import in_file

_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_OTHER_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
_SHIFT = 2**15
_ANGSTROM = 1e-7  # in mm
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152  # the flags follow it, and their first is signed bytes
_FEI_FLOATS, _FEI_TILT, _FEI_PIXEL = 32, 0, 11  # a section's record in FEI's old extended header


def read(path: Path) -> Stored:
    """The sections of an MRC file, with their rows in the order that they are stored in."""
    with reading(path, "MRC"):
        header, order = _header(path)
        if (mode := int(header["mode"])) not in _MODES:
            raise InputError(
                f"{path}: it holds {_OTHER_MODES[mode]} values (mode {mode}). Save it in mode 1, 2 "
                "or 6."
            )
        shape = check_shape(path, [int(header[key]) for key in ("nx", "ny", "nz")])
        dtype = np.dtype(
            "u1" if mode == 0 and _is_unsigned(header, order) else order + _MODES[mode]
        )
        offset = HEADER_DTYPE.itemsize + int(header["nsymbt"])
        check_holds(offset + math.prod(shape) * dtype.itemsize, path.stat().st_size)
        notes = dict(re.findall(r"\b(units|slope|intercept)=(\S+)", _labels(header)))
        if not (unit := units.stated(notes.get("units", ""))):
            notes = {}  # they are another program's words
        stack = in_file(path, "MRC", shape, dtype, offset)
        stack = rescaled(stack, notes.get("slope"), notes.get("intercept"))
        cell = [float(header["cella"][n]) / max(int(header[f"m{n}"]), 1) for n in "xyz"]
        # A cell of 1 Å a pixel is what programs write where they know none.
        spacing = [length * _ANGSTROM for length in cell] if cell[:2] != [1, 1] else []
        axes = [int(header[key]) - 1 for key in ("mapc", "mapr", "maps")]
        axes = axes if sorted(axes) == [0, 1, 2] else [0, 1, 2]
        spacing = [spacing[axis] for axis in axes] if spacing else []
        if not spacing and len(records := _fei_records(path, header, order)):
            spacing = [1e3 * float(records[0, _FEI_PIXEL])] * 2
        origin = np.array(header["origin"].tolist()) * _ANGSTROM
        is_placed = unit or axes != [0, 1, 2] or (origin.any() and header["map"] == b"MAP ")
        origin = origin if is_placed else None
        return Stored(path, stack, tuple(spacing), origin, np.eye(3)[axes], unit)


def unshifted(stored: Stored) -> Stack:
    """A tilt series' counts, which some programs fit into signed integers by subtracting 32768."""
    stack, signed = stored.stack, stored.stack.read
    if not isinstance(signed, Direct) or signed.dtype.str[1:] != "i2":
        return stack
    if np.percentile(signed(stack.shape[0] // 2), 5) > -_SHIFT / 2:
        return stack
    progress.say(f"{stored.path}: its counts are stored less {_SHIFT}, which is added back.")

    def fill(plane: int, row: int, out: Any) -> None:
        signed.fill(plane, row, out.view(signed.dtype))
        out ^= _SHIFT

    dtype = np.dtype(signed.dtype.str.replace("i", "u"))
    return Stack(stack.shape, Direct(stack.shape, dtype, fill), dtype=dtype)


def tilt_angles(path: Path) -> list[float] | None:
    """The angles in the .tlt or .rawtlt beside a tilt series, or else those in its header."""
    with reading(path, "MRC"):
        header, order = _header(path)
        tilts = _fei_records(path, header, order)[:, _FEI_TILT].tolist()
        stems = dict.fromkeys((path.stem, path.name, re.sub(r"_(pre)?ali$", "", path.stem)))
        names = [stem + end for stem in stems for end in (".tlt", ".rawtlt", ".TLT", ".RAWTLT")]
        files = [file for file in map(path.with_name, names) if file.is_file()]
    for file in files:
        if len(angles := read_angles(file)) == header["nz"]:
            return angles
    if files:
        raise InputError(
            f"{files[-1]}: it lists {len(angles)} angles, and {path.name} has {header['nz']} "
            "views. Correct it, or move it away."
        )
    are_angles = len(set(tilts)) > 1 and all(abs(tilt) <= 360 for tilt in tilts)
    return [round(tilt, 4) for tilt in tilts] if are_angles else None


def _header(path: Path) -> tuple[Any, str]:
    """The header and its byte order. Old files have no stamp, so the sizes have to show it."""
    with path.open("rb") as file:
        start = file.read(HEADER_DTYPE.itemsize)
    headers = [
        (np.frombuffer(start, HEADER_DTYPE.newbyteorder(order))[0], order)
        for order in "<>" * (len(start) == HEADER_DTYPE.itemsize)
    ]
    headers = [
        (header, order)
        for header, order in headers
        if int(header["mode"]) in _MODES | _OTHER_MODES
        and min(header["nx"], header["ny"], header["nz"]) > 0 <= header["nsymbt"]
    ]
    if not headers:
        raise ValueError("it has no MRC header")
    return min(headers, key=lambda pair: math.prod(int(pair[0][n]) for n in ("nx", "ny", "nz")))


def _labels(header: Any) -> str:
    return b" ".join(header["label"]).decode("latin-1")


def _is_unsigned(header: Any, order: str) -> bool:
    """Whether bytes are unsigned, as they were before MRC2014, and are in IMOD unless flagged."""
    stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4", 2, _IMOD_OFFSET)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header["dmax"] > 127 or (header["nversion"] < 20140 and header["dmin"] >= 0))


def _fei_records(path: Path, header: Any, order: str) -> np.ndarray:
    """Each section's numbers from FEI's old extended header, or none."""
    count = int(header["nz"]) * _FEI_FLOATS
    is_old_fei = "fei company" in _labels(header).lower() and not header["exttyp"].startswith(
        b"FEI"
    )
    count *= is_old_fei and 4 * count <= header["nsymbt"] == 1024 * 4 * _FEI_FLOATS
    return np.fromfile(path, f"{order}f4", count, offset=1024).reshape(-1, _FEI_FLOATS)
