"""HDF5, with one data set `image` whose attributes describe it."""

from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from ctcli.imaging.units import LABELS
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers import keys
from ctcli.io.writers.lattice import Lattice

# Headers have checksums from HDF5 1.8 on. Without them, a damaged one can crash the library.
VERSIONS = ("v108", "v108")
_IMAGE = "image"


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write the voxel size as Fiji and ilastik read it, and the origin and direction as ITK's."""
    lattice = Lattice.of(layout, "HDF5")
    # Through a file of Python's, HDF5 takes no lock, which some network drives refuse.
    with path.open("w+b") as handle, h5py.File(handle, "w", libver=VERSIONS) as file:
        image = file.create_dataset(_IMAGE, layout.shape, layout.stored_type)
        for index, values in enumerate(slices):
            image[index] = values.astype(layout.stored_type, copy=False)
        image.attrs.update(
            {
                "description": layout.description,
                "units": LABELS[layout.units],
                "element_size_um": 1000 * lattice.spacing[::-1],
                "origin_mm": lattice.origin,
                "direction": lattice.directions.T.ravel(),
                keys.RECORD: np.bytes_(layout.record() or "{}"),
            }
        )
        if layout.dtype:
            image.attrs["slope"], image.attrs["intercept"] = layout.scale


def record(path: Path) -> str:
    """The record that ctcli left in a file, or an empty text."""
    with path.open("rb") as handle, h5py.File(handle) as file:
        is_inside = isinstance(file.get(_IMAGE, getlink=True), h5py.HardLink)
        return file[_IMAGE].attrs.get(keys.RECORD, b"").decode() if is_inside else ""
