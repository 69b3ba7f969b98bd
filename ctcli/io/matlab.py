"""MATLAB files: the Helsinki Tomography Challenge's struct with its geometry, or plain arrays."""

import math
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ctcli.base import limits, progress
from ctcli.base.errors import reading
from ctcli.io.containers import from_arrays, leaf, nearest, pick
from ctcli.io.hdf5.tree import Tree
from ctcli.io.measurement import Choice, Measurement, Values
from ctcli.io.npy import check_array

_HELSINKI = {
    "source_to_center": "distanceSourceOrigin",
    "source_to_detector": "distanceSourceDetector",
    "detector_spacing": "pixelSizePost",
    "pixel_size": "effectivePixelSizePost",
}
_HELSINKI_IMAGE = 512
_COMPRESSED = 15


def read(path: Path, choice: Choice) -> Measurement:
    """The scan in a MATLAB file."""
    with reading(path, "MATLAB"), progress.phase(f"loading {path.name}"):
        arrays = _version_7_3(path) if h5py.is_hdf5(path) else _version_5(path)
        keys = pick(path, {key: array.shape for key, array in arrays.items()}, choice)
        check_array(path, arrays[keys["data"]].shape, arrays[keys["data"]].dtype)
        found = {
            key: nearest((other for other in arrays if leaf(other) == name.lower()), keys["data"])
            for key, name in _HELSINKI.items()
        }
        if not all(found.values()):
            return from_arrays(path, keys, arrays)
        stated: dict[str, Any] = {key: arrays[names[0]].item() for key, names in found.items()}
        angles = arrays[keys.pop("angles")].ravel().tolist()
        stated |= {"beam": "fan", "image_size": _HELSINKI_IMAGE, "angles": angles}
        return replace(from_arrays(path, keys, arrays), stated=stated)


def _version_7_3(path: Path) -> dict[str, Values]:
    """Read a version 7.3 file, which is HDF5 with every array's axes reversed."""
    with h5py.File(path, "r") as file:
        arrays = Tree(path, file).arrays
        found = {key: dataset for key, dataset in arrays.items() if not key.startswith("#")}
        size = sum(math.prod(dataset.shape) * dataset.dtype.itemsize for dataset in found.values())
        limits.check_loaded(path, size)
        return {key: np.asarray(dataset).T for key, dataset in found.items()}


def _version_5(path: Path) -> dict[str, Values]:
    _check_sizes(path)
    arrays: dict[str, Values] = {}

    def visit(name: str, value: Any, depth: int) -> None:
        if isinstance(value, dict) and depth < limits.NESTING:
            for key, inner in value.items():
                visit(f"{name}/{key}".lstrip("/"), inner, depth + 1)
        elif (
            isinstance(value, int | float | np.ndarray) and np.asarray(value).dtype.kind in "fiubc"
        ):
            arrays[name] = np.asarray(value)

    visit("", scipy.io.loadmat(path, simplify_cells=True), 0)
    return arrays


def _check_sizes(path: Path) -> None:
    """Check the length that starts each variable, inside its compression if it has any."""
    total, size = 0, path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and (tag := file.read(8)):
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + length) > size:
                raise ValueError(f"its header claims {end} bytes, and it holds {size}")
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(file.read(4096), 8)
                _, length = struct.unpack(f"{order}II", start)
            total += length
            file.seek(end)
    limits.check_loaded(path, total)
