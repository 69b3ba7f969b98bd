"""MRC2014, whose lengths are in ångströms.

Its labels are too short for the record. That lies in an extended header of the type HDF5, which is
the one type in the standard that may hold anything.
"""

import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ctcli.base import limits
from ctcli.imaging.units import LABELS
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.record_slot import RecordSlot
from ctcli.io.writers import hdf5, keys, raw
from ctcli.io.writers.lattice import Lattice

_HEADER = HEADER_DTYPE.newbyteorder("<")
_ANGSTROMS = 1e7  # in a mm
_FLOAT32, _UINT16 = 2, 6  # modes


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write a section a slice. MRC's bytes are signed, so 0 to 255 take 16 bits, as in mrcfile."""
    slot = RecordSlot(layout.record)
    extension = _extension(slot.blank)
    header = _header(layout, len(extension))
    statistics: list[tuple[float, float, float, float]] = []

    def measured() -> Iterator[Array]:
        for values in slices:
            exact = values.astype(np.float64)
            statistics.append((exact.min(), exact.max(), exact.mean(), exact.var()))
            yield values

    as_type = "<u2" if layout.dtype else "<f4"
    raw.write(path, as_type, measured(), header.tobytes() + extension)
    least, most, means, variances = np.transpose(statistics)
    header["dmin"], header["dmax"], header["dmean"] = least.min(), most.max(), means.mean()
    header["rms"] = math.sqrt(variances.mean() + means.var())
    raw.replace_header(path, header.tobytes())
    slot.fill(path, "ascii")


def _header(layout: Layout, extension_bytes: int) -> np.ndarray:
    lattice, (sections, rows, columns) = Lattice.unoriented(layout, "MRC"), layout.shape
    labels = [layout.description, f"units={LABELS[layout.units]}"]
    labels += ["slope={!r} intercept={!r}".format(*layout.scale)] * bool(layout.dtype)
    values = {
        **{"nx": columns, "ny": rows, "nz": sections, "mx": columns, "my": rows, "mz": sections},
        "mode": _UINT16 if layout.dtype else _FLOAT32,
        "cella": tuple(_ANGSTROMS * lattice.spacing * layout.shape[::-1]),
        "cellb": (90, 90, 90),
        **{"mapc": 1, "mapr": 2, "maps": 3},
        "ispg": 1,  # a volume, and not a stack of images
        "nsymbt": extension_bytes,
        "exttyp": b"HDF5",
        "nversion": 20140,
        "origin": tuple(_ANGSTROMS * lattice.origin),
        "map": b"MAP ",
        "machst": (0x44, 0x44, 0, 0),  # little-endian
        "nlabl": len(labels),
    }
    header = np.zeros((), _HEADER)
    for field, value in values.items():
        header[field] = value
    header["label"][: len(labels)] = [text.encode("ascii", "replace").ljust(80) for text in labels]
    return header


def _extension(text: str) -> bytes:
    with h5py.File(buffer := io.BytesIO(), "w", libver=hdf5.VERSIONS) as file:
        file[keys.RECORD] = np.bytes_(text)
    return buffer.getvalue() + bytes(-len(buffer.getvalue()) % 16)  # the voxels stay aligned


def record(path: Path) -> str:
    """The record that ctcli left in the extended header, or an empty text."""
    with path.open("rb") as file:
        header = np.frombuffer(file.read(_HEADER.itemsize), _HEADER)[0]
        if header["exttyp"] != b"HDF5" or not 0 < header["nsymbt"] <= limits.TEXT_BYTES:
            return ""
        extension = io.BytesIO(file.read(header["nsymbt"]))
    with h5py.File(extension) as inside:
        text = inside[keys.RECORD]
        return text[()].decode() if text.nbytes <= limits.TEXT_BYTES else ""
