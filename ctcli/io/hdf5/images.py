"""Images in an HDF5 file, with the voxel size of Fiji's and ilastik's `element_size_um`."""

from pathlib import Path

import h5py
import numpy as np

from ctcli.base.errors import InputError, reading
from ctcli.imaging import units
from ctcli.io import containers
from ctcli.io.containers import NAMES, leaf
from ctcli.io.hdf5 import nexus, storage
from ctcli.io.hdf5.tree import Tree, attribute
from ctcli.io.readers.stored import NoImagesError, Stored, rescaled

_NAMES = (
    *("image", "images", "volume", "reconstruction", "recon", "ground_truth", "truth"),
    "voxeldata",  # as ITK names it
)
_OF_SCANS = {name for names in NAMES.values() for name in names} - {"data"}


def read(path: Path, name: str | None = None) -> Stored:
    """The images in a file: the array of that name, or the one that is named as images are."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        tree = Tree(path, file)
        key = _pick(tree, name)
        dataset = tree.arrays[key]

        def numbers(label: str, *counts: int) -> np.ndarray | None:
            values = np.ravel(dataset.attrs.get(label, ()))
            return (
                values.astype(float)
                if values.dtype.kind in "fiu" and len(values) in counts
                else None
            )

        slope, intercept = (attribute(dataset, label) or None for label in ("slope", "intercept"))
        size, direction = numbers("element_size_um", 2, 3), numbers("direction", 9)
        return Stored(
            path,
            rescaled(storage.open_planes(path, key, dataset), slope, intercept),
            () if size is None else tuple((size[::-1] / 1000).tolist()),
            numbers("origin_mm", 3),
            np.eye(3) if direction is None else direction.reshape(3, 3).T,
            units.stated(attribute(dataset, "units")),
        )


def states_images(path: Path) -> bool:
    """Whether a file's `image` is labelled as HU or as attenuation, as ctcli writes it."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        image = file.get("image")
        return image is not None and units.stated(attribute(image, "units")) is not None


def suggests_images(path: Path) -> bool:
    """Whether a file's name, its array's name or a voxel size shows that it holds images."""
    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        tree = Tree(path, file)
        try:
            key = _pick(tree, None)
        except InputError:
            return False
        is_named = leaf(key) in _NAMES or "truth" in path.name.lower()
        has_size = "element_size_um" in tree.arrays[key].attrs
        return not _holds_scan(tree) and (is_named or has_size)


def _holds_scan(tree: Tree) -> bool:
    return any(leaf(key) in _OF_SCANS for key in tree.arrays) or nexus.holds_frames(tree)


def _pick(tree: Tree, name: str | None) -> str:
    shapes = {key: array.shape for key, array in tree.arrays.items()}
    keys = containers.named(tree.path, shapes, name) if name else list(shapes)
    keys = tree.distinct([key for key in keys if sum(n > 1 for n in shapes[key]) > 1])
    named = next(filter(None, ([key for key in keys if leaf(key) == n] for n in _NAMES)), [])
    is_scan = _holds_scan(tree)
    if not keys or (is_scan and not named and not name):
        held = containers.listing(shapes)
        advice = "Use `ctcli reconstruct` for a scan." if is_scan else "Pass a 2D or 3D array."
        raise NoImagesError(f"{tree.path}: it holds {held}, and no images. {advice}")
    keys = named or [key for key in keys if leaf(key) == "data"] or keys
    if len(keys) > 1:
        raise InputError(
            f"{tree.path}: it holds {containers.listing({key: shapes[key] for key in keys})}. Name "
            "the images `image` in the file, or choose them with --series in `ctcli simulate`."
        )
    return keys[0]
