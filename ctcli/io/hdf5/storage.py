"""Reading an HDF5 array a plane at a time, with no chunk unpacked over and over."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  It registers the filters that beamlines compress with.
import numpy as np
from numpy.typing import NDArray

from ctcli.base import inputs, limits
from ctcli.base.errors import InputError, reading
from ctcli.io.costs import Cost
from ctcli.io.measurement import Stack, Values
from ctcli.io.npy import check_array
from ctcli.io.spool import Spool, Transposed


def check_stored(path: Path, key: str, dataset: Any, depth: int = 0) -> None:
    """Refuse an array with values that HDF5 would replace by its fill value, or cannot decode."""
    inputs.add(Path(dataset.file.filename))
    if dataset.is_virtual:
        parts = {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}
        for file_name, name in sorted(parts):
            _check_part(path, key, Path(dataset.file.filename), file_name, name, depth)
        return
    properties = dataset.id.get_create_plist()
    for number, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{path}: {key} is compressed with HDF5 filter {number} "
                f"({label.decode(errors='replace')[:40] or 'unnamed'}), which ctcli cannot decode. "
                "Point HDF5_PLUGIN_PATH at its plugin, or repack the file with gzip."
            )
    if dataset.id.get_storage_size() == 0:
        raise InputError(
            f"{path}: {key} claims {dataset.size} values, and none was written. Export it again."
        )
    if dataset.chunks and not depth:  # a virtual array may use only some of a part
        wanted = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        if (written := dataset.id.get_num_chunks()) < wanted:
            raise InputError(
                f"{path}: only {written} of the {wanted} chunks of {key} were written, as when a "
                "scan is cut short. Export the frames that it has."
            )


def _check_part(path: Path, key: str, holder: Path, file_name: str, name: str, depth: int) -> None:
    """Check one source of a virtual array, which is looked for where HDF5 looks."""
    if "%b" in file_name + name:  # a numbered series, which ends at its first missing part
        return
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    given = Path(file_name)
    relative = given.name if given.is_absolute() else given
    folders = [*filter(None, prefix.split(os.pathsep)), str(holder.parent), "."]
    places = [given] * given.is_absolute() + [Path(folder, relative) for folder in folders]
    part = holder if file_name == "." else next(filter(Path.is_file, places), None)
    if part is None:
        raise InputError(
            f"{path}: part of {key} is in {file_name}, which is missing. Copy it with the scan."
        )
    with reading(part, "HDF5"), h5py.File(part, "r") as file:
        if not isinstance(source := file.get(name), h5py.Dataset) or depth > limits.NESTING:
            raise InputError(f"{path}: part of {key} is {name} in {part}, which has no such array.")
        check_stored(part, name, source, depth + 1)


def open_planes(path: Path, key: str, dataset: Any) -> Stack:
    """An array whose planes are read as they are stored."""
    stored = dataset.shape
    shape = check_array(path, (1, *stored) if len(stored) == 1 else stored, dataset.dtype)
    limits.check_sinogram(path, *shape)
    check_stored(path, key, dataset)
    if shape[0] == 1:
        return Stack(shape, lambda _: _read(path, key, ()).reshape(shape[1:]), dtype=dataset.dtype)
    axis = next(n for n, size in enumerate(stored) if size > 1)
    chunks, dtype = dataset.chunks or (1,) * len(stored), dataset.dtype
    depth = chunks[axis]
    step = max(1, limits.BUFFER_BYTES // (depth * shape[2] * dtype.itemsize) // chunks[-2])
    step *= chunks[-2]

    @lru_cache(maxsize=1)
    def layer(first: int) -> Spool:
        """The planes that share their chunks."""
        count = min(depth, shape[0] - first)
        spool = Spool((count, *shape[1:]), dtype)
        for top in range(0, shape[1], step):
            where = (*(0,) * axis, slice(first, first + count), ..., slice(top, top + step))
            block = _read(path, key, (*where, slice(None)))
            spool.write(block.reshape(count, -1, shape[2]), 0, top)
        return spool

    def plane(index: int) -> Values:
        return layer(index - index % depth).read(slice(index % depth, index % depth + 1))[0]

    cost = Cost.of_spool(min(depth, shape[0]) * math.prod(shape[1:]) * dtype.itemsize)
    return Stack(shape, plane, dtype=dtype, cost=lambda planes: cost)


def open_rows(path: Path, key: str, dataset: Any, frames: NDArray[np.intp] | None = None) -> Stack:
    """Open (frames, rows, columns) as (rows, frames, columns), with only `frames` if given."""
    count, rows, columns = check_array(path, dataset.shape, dataset.dtype)
    limits.check_sinogram(path, rows, count if frames is None else len(frames), columns)
    check_stored(path, key, dataset)
    kept = np.arange(count) if frames is None else frames
    depth, size = (dataset.chunks or (1,))[0], dataset.dtype.itemsize
    layer_bytes, dtype = min(depth, count) * rows * columns * size, dataset.dtype

    @lru_cache(maxsize=1)
    def layer(first: int) -> Values:
        """The frames that share their chunks."""
        return _read(path, key, (slice(first, first + depth),))

    def frame(view: int) -> Values:
        return layer(kept[view] - kept[view] % depth)[kept[view] % depth]

    by_view = None
    if layer_bytes <= limits.BUFFER_BYTES:
        cost = Cost(held=layer_bytes)
        by_view = Stack((len(kept), rows, columns), frame, dtype=dtype, cost=lambda planes: cost)
    if not dataset.is_virtual and (dataset.chunks is None or dataset.chunks[1] == 1):
        span = slice(kept[0], kept[-1] + 1)
        return Stack(
            (rows, len(kept), columns),
            lambda row: _read(path, key, (span, row))[kept - kept[0]],
            dtype=dtype,
            swapped=by_view,
        )

    def blocks(wanted: slice) -> Iterator[Values]:
        frame = (wanted.stop - wanted.start) * columns * size
        step = depth * max(1, limits.BUFFER_BYTES // 4 // (depth * frame))
        for first in range(0, count, step):
            if len(inside := kept[(kept >= first) & (kept < first + step)]):
                block = _read(path, key, (slice(inside[0], inside[-1] + 1), wanted))
                yield block[inside - inside[0]]

    by_row = Stack.of_rows(Transposed((len(kept), rows, columns), blocks), lambda: size)
    return replace(by_row, dtype=dtype, swapped=by_view)


def _read(path: Path, key: str, where: tuple[Any, ...]) -> Values:
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        return file[key][where]
