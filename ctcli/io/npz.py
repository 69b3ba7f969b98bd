"""NumPy's .npz: a scan, and perhaps its angles, flat and dark fields."""

import math
import zipfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits, progress
from ctcli.base.errors import reading
from ctcli.io import npy
from ctcli.io.containers import from_arrays, pick
from ctcli.io.costs import Cost
from ctcli.io.measurement import Choice, Measurement, Stack, Values
from ctcli.io.packed import Packed
from ctcli.io.spool import BLOCK, Direct


def read(path: Path, choice: Choice) -> Measurement:
    """The scan in a .npz file."""
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        headers, most = {}, path.stat().st_size * limits.BEST_DEFLATE
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    size = min(member.file_size, most)
                    headers[member.filename[:-4]] = npy.read_header(file, size)
        keys = pick(path, {key: header[0] for key, header in headers.items()}, choice)
        limits.check_sinogram(path, *npy.check_array(path, *headers[keys["data"]][::2]))
        sizes = (math.prod(headers[key][0]) * headers[key][2].itemsize for key in keys.values())
        limits.check_loaded(path, sum(sizes))
        for key in keys.values():
            npy.check_array(f"{path}, {key}", (1, 1), headers[key][2])
        arrays = {key: _loaded(path, key) for part, key in keys.items() if part != "data"}
        return from_arrays(path, keys, arrays, _stack(path, keys["data"], *headers[keys["data"]]))


def _loaded(path: Path, key: str) -> Values:
    with (
        reading(path, ".npz"),
        progress.phase(f"loading {path.name}"),
        zipfile.ZipFile(path) as archive,
        archive.open(f"{key}.npy") as file,
    ):
        return np.lib.format.read_array(file, allow_pickle=False)


def _stack(
    path: Path, key: str, stored: tuple[int, ...], fortran: bool, dtype: np.dtype[Any]
) -> Stack:
    """An array that is loaded whole when its first plane is read."""
    shape = npy.check_array(path, stored, dtype)
    array = cache(lambda: _loaded(path, key).reshape(shape))

    def fill(plane: int, row: int, out: Values) -> None:
        out[...] = array()[plane : plane + len(out), row : row + out.shape[1]]

    def blocks() -> Iterator[bytes]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
            npy.read_fields(file, np.lib.format.read_magic(file))
            yield from iter(lambda: file.read(BLOCK), b"")

    def passing(index: int) -> Values:
        return array()[index] if array.cache_info().currsize else packed.passing(index)

    packed = Packed(path, ".npz", shape, dtype, 0, blocks)
    return Stack(
        shape,
        Direct(shape, dtype, fill),
        dtype=dtype,
        cost=lambda planes: Cost(held=packed.needed),
        uncopied=None if fortran else Stack(shape, passing, dtype=dtype),
    )
