"""NumPy's .npy, read and written a slice at a time. Nothing is ever unpickled."""

import gzip
import io
import math
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ctcli.base import limits
from ctcli.base.errors import InputError, reading
from ctcli.imaging.volume import Array
from ctcli.io.spool import gunzipped

SUFFIXES = (".npy", ".npy.gz")
_LONGEST_HEADER = 10_000


def check_array(name: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int, int]:
    """Check an array's type and shape, and return the shape as a stack of slices."""
    if dtype.kind not in "fiub":
        raise InputError(f"{name}: it holds {dtype.name} values. Save an array of real numbers.")
    if len(shape) > 3 and len(kept := [n for n in shape[:-2] if n != 1]) < 2:
        shape = (*kept, *shape[-2:])
    if len(shape) not in (2, 3):
        raise InputError(f"{name}: the array's shape is {shape}. Save a 2D slice or a 3D stack.")
    if min(shape) < 1:
        raise InputError(f"{name}: the array is empty (shape {shape}). Export it again.")
    return (shape[0] if len(shape) == 3 else 1, shape[-2], shape[-1])


def read_fields(
    file: IO[bytes], version: tuple[int, ...]
) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read a header's fields, after checking its length, which NumPy would read in full."""
    prefix = file.read(2 if version == (1, 0) else 4)
    length = int.from_bytes(prefix, "little")
    if version not in ((1, 0), (2, 0), (3, 0)) or length > _LONGEST_HEADER:
        raise ValueError("its header is not one that NumPy writes")
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        return read(io.BytesIO(prefix + file.read(length)))


def read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, the Fortran-order flag and the type, checked against the file's size."""
    if size == 0:
        raise ValueError("it is empty")
    shape, fortran, dtype = read_fields(file, npy.read_magic(file))
    needed = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and needed > size - file.tell():
        raise ValueError(f"its header claims {needed} bytes, and it holds {size - file.tell()}")
    return shape, fortran, dtype


@dataclass(frozen=True)
class NpyFile:
    """An array in a .npy or .npy.gz file. `data` is the file, or its unpacked copy."""

    path: Path
    data: Path | IO[bytes]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    fortran: bool
    offset: int

    @classmethod
    def open(cls, path: Path) -> "NpyFile":
        with reading(path, ".npy"):
            with path.open("rb") as raw:
                zipped, size = raw.read(2) == b"\x1f\x8b", path.stat().st_size
            file: Any = gzip.open(path) if zipped else path.open("rb")  # noqa: SIM115
            with file:
                shape, fortran, dtype = read_header(file, size * limits.BEST_DEFLATE**zipped)
                shape, offset = check_array(path, shape, dtype), file.tell()
            data = gunzipped(path, offset + math.prod(shape) * dtype.itemsize) if zipped else path
        array = cls(path, data, shape, dtype, fortran, offset)
        if not isinstance(data, Path):
            weakref.finalize(array, data.close)
        return array

    def read(self, index: int) -> NDArray[np.generic]:
        """Read one slice. The file is mapped anew each time, so that read pages do not pile up."""
        with reading(self.path, ".npy"):
            order: Literal["F", "C"] = "F" if self.fortran else "C"
            whole = np.memmap(self.data, self.dtype, "r", self.offset, self.shape, order)
            return np.array(whole[index])


def write(file: IO[bytes], shape: tuple[int, int, int], slices: Iterable[Array]) -> None:
    """Write a float32 array from slices as they come."""
    npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    for values in slices:
        file.write(values.astype("<f4", copy=False).tobytes())
