"""NumPy's .npy: its header, and writing it a slice at a time. Nothing is ever unpickled."""

import io
import math
import warnings
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ctcli.base.errors import InputError
from ctcli.imaging.volume import Array

SUFFIXES = (".npy", ".npy.gz")
_LONGEST_HEADER = 10_000


def pickle_refusal(name: object) -> InputError:
    """The error for a pickle, which can run code when it is opened."""
    return InputError(
        f"{name}: it holds pickled objects, which can run code, so ctcli never opens them. If you "
        "trust it, load it in Python with pickle.load, torch.load or numpy.load(allow_pickle=True),"
        " and save its numbers with numpy.save('array.npy', numpy.asarray(values, 'float32'))."
    )


def is_pickle(start: bytes) -> bool:
    """Whether a file's first bytes are those of a pickle of protocol 2 or later."""
    return start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def check_array(name: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int, int]:
    """Check an array's type and shape, and return the shape as a stack of slices."""
    if dtype.hasobject:
        raise pickle_refusal(name)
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


def write(file: IO[bytes], shape: tuple[int, int, int], slices: Iterable[Array]) -> None:
    """Write a float32 array from slices as they come."""
    npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    for values in slices:
        file.write(values.astype("<f4", copy=False).tobytes())
