"""HDF5: the Data Exchange layout of synchrotron scans, or plainly named arrays."""

import math
from pathlib import Path
from typing import Any

import h5py

from ctcli import limits
from ctcli.errors import InputError, reading
from ctcli.io.measurement import Measurement, Stack, Values, in_degrees, pick
from ctcli.io.npy import check_array

_MOST_ITEMS = 10_000


def read(path: Path) -> Measurement:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        exchange = "exchange/data" in file
        found = datasets(file["exchange"] if exchange else file)
        keys = pick(path, {key: dataset.shape for key, dataset in found.items()})
        stacks = {
            part: _stack(path, found[keys[part]], exchange)
            for part in ("data", "flat", "dark")
            if part in keys
        }
        stated: dict[str, Any] = {"beam": "parallel"} if exchange else {}
        if "angles" in keys:
            angles = found[keys["angles"]]
            limits.check_sinogram(path, 1, angles.size, 1)
            stated["angles"] = in_degrees(path, angles[()], _text(angles.attrs.get("units", "")))
        return Measurement(
            str(path),
            stacks["data"],
            None,
            stated,
            stacks.get("flat"),
            stacks.get("dark"),
            exchange,
        )


def datasets(group: Any) -> dict[str, Any]:
    """Every array of numbers below a group, by its path in the file."""
    found: dict[str, Any] = {}

    def visit(name: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "fiub":
            found[name] = item
        return len(found) > _MOST_ITEMS or None

    group.visititems(visit)
    return found


def _text(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stack(path: Path, dataset: Any, exchange: bool) -> Stack:
    """Data Exchange keeps a projection a plane, unless its `axes` says that rows come first."""
    name, stored = dataset.name, dataset.shape
    by_projection = (
        exchange and len(stored) == 3 and not _text(dataset.attrs.get("axes", "")).startswith("y")
    )
    shape = check_array(path, (1, *stored) if len(stored) == 1 else stored, dataset.dtype)
    shape = (shape[1], shape[0], shape[2]) if by_projection else shape
    limits.check_sinogram(path, *shape)
    if not dataset.is_virtual and dataset.id.get_storage_size() == 0:
        raise InputError(
            f"{path}: {name} claims {math.prod(shape)} values, and none was written. Export it "
            "again."
        )

    def plane(index: int) -> Values:
        with reading(path, "HDF5"), h5py.File(path, "r") as file:
            key = (
                (slice(None), index)
                if by_projection
                else stored[:-2] and _unravel(index, stored[:-2])
            )
            return file[name][key].reshape(shape[1:])

    return Stack(shape, plane)


def _unravel(index: int, leading: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(index if size > 1 else 0 for size in leading)
