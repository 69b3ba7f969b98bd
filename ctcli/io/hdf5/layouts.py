"""Finding the scan in an HDF5 file: NeXus, Data Exchange, or arrays with plain names."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctcli.base import limits
from ctcli.base.errors import reading
from ctcli.io import containers
from ctcli.io.containers import NAMES, group_of, leaf
from ctcli.io.hdf5 import nexus, storage
from ctcli.io.hdf5.tree import Tree, attribute
from ctcli.io.measurement import Choice, Measurement, Stack

_ROTATION = "process/acquisition/rotation"


def read(path: Path, choice: Choice) -> Measurement:
    """The scan in an HDF5 file."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        tree = Tree(path, file)
        exchange = "exchange/data" in tree.arrays or "exchange/data" in tree.broken
        if not exchange and nexus.holds_frames(tree):
            return nexus.read(tree, choice)
        keys = _pick(tree, choice, exchange)
        exchange = keys["data"].startswith("exchange")
        data, flat, dark = (
            _stack(tree, keys[part], exchange) if part in keys else None
            for part in ("data", "flat", "dark")
        )
        assert data is not None
        stated: dict[str, Any] = {}
        if "angles" in keys:
            angles = tree.arrays[keys["angles"]]
            limits.check_sinogram(path, 1, angles.size, 1)
            storage.check_stored(path, keys["angles"], angles)
            unit = attribute(angles, "units")
            stated["angles"] = containers.in_degrees(path, keys["angles"], angles[()], unit)
        elif exchange:
            stated = _rotation(tree, data.shape[1])
        return Measurement(str(path), data, None, stated, flat, dark, ordered=exchange)


def _pick(tree: Tree, choice: Choice, exchange: bool) -> dict[str, str]:
    """The keys of the scan's parts. A broken link is an error only if it stands for one of them."""
    shapes = {key: array.shape for key, array in tree.arrays.items()}
    if not choice.dataset:
        if exchange:
            shapes = {key: shape for key, shape in shapes.items() if group_of(key) == "exchange"}
        repeated = [key for key in shapes if leaf(key) in NAMES["data"]]
        for key in set(repeated) - set(tree.distinct(repeated)):
            del shapes[key]
    known = {name for names in NAMES.values() for name in names}
    broken = {
        key: (2, 2) if leaf(key) in NAMES["data"] else (1,)
        for key in tree.broken
        if leaf(key) in known or key == (choice.dataset or "").strip("/")
        if not exchange or key.startswith("exchange")
    }
    if not exchange and any(leaf(key) in NAMES["data"] for key in shapes):
        broken = {key: shape for key, shape in broken.items() if leaf(key) not in NAMES["data"]}
    keys = containers.pick(tree.path, shapes | broken, choice)
    for key in keys.values():
        if key in tree.broken:
            raise tree.missing(key)
    return keys


def _stack(tree: Tree, key: str, exchange: bool) -> Stack:
    """Open an array. Data Exchange has a projection a plane, unless `axes` puts rows first."""
    dataset = tree.arrays[key]
    if exchange and dataset.ndim == 3 and not attribute(dataset, "axes").startswith("y"):
        return storage.open_rows(tree.path, key, dataset)
    return storage.open_planes(tree.path, key, dataset)


def _rotation(tree: Tree, views: int) -> dict[str, Any]:
    """Data Exchange's record of the rotation stage, for files with no `theta`."""

    def value(*names: str) -> float | None:
        for array in filter(None, (tree.arrays.get(f"{_ROTATION}/{name}") for name in names)):
            if array.size == 1:
                number = float(np.ravel(array[()])[0])
                in_radians = attribute(array, "units").lower().startswith("rad")
                return float(np.degrees(number)) if in_radians else number
        return None

    start, step = value("rotation_start", "start") or 0.0, value("rotation_step", "step")
    if not step and (end := value("rotation_end", "end")) is not None:
        step = (end - start) / max(views - 1, 1)
    return {"angles": (start + step * np.arange(views)).tolist()} if step else {}
