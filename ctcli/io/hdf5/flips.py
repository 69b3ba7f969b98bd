"""NXtomo's record of a detector that stores its frames mirrored."""

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from ctcli.base.errors import warn
from ctcli.io.containers import group_of
from ctcli.io.hdf5.tree import Tree, attribute
from ctcli.io.measurement import Stack
from ctcli.io.stacks import mirrored

_SLACK = 1.0  # degrees: a rotation this near to none or to a half turn is only an alignment


@dataclass(frozen=True)
class Flips:
    """Which of a frame's axes are stored reversed."""

    rows: bool = False
    columns: bool = False

    def undone(self, stack: Stack) -> Stack:
        """The stack of (rows, frames, columns) with the flips undone."""
        return mirrored(stack, self.rows, self.columns)


def read(tree: Tree, frames: str) -> Flips:
    """Read the flips of the frames' detector. Its transformations win over the older flags."""
    groups = list(map(group_of, tree.aliases(frames)))
    # An NXdata group may hold a copy of the frames, and no link to its entry's detector.
    groups += [f"{group_of(group)}/instrument/detector".lstrip("/") for group in groups]
    for group in groups:
        rotations = {
            key: array
            for key, array in tree.arrays.items()
            if group_of(key) == f"{group}/transformations".lstrip("/")
            if array.size and attribute(array, "transformation_type") == "rotation"
        }
        if rotations:
            return _of_rotations(tree, rotations)
        rows, columns = (_is_set(tree.file.get(f"{group}/{axis}_flipped")) for axis in "yx")
        if rows or columns:
            return Flips(rows, columns)
    return Flips()


def _is_set(flag: Any) -> bool:
    """Whether a flag is set, which may be stored as a boolean, a number or a word."""
    if not isinstance(flag, h5py.Dataset) or not flag.size:
        return False
    value = flag[(0,) * flag.ndim]
    if isinstance(value, bytes):
        return value.strip().lower() in (b"true", b"yes", b"1")
    return bool(value)


def _of_rotations(tree: Tree, rotations: dict[str, Any]) -> Flips:
    """The flips that these rotations make. A half turn about one axis reverses the other two."""
    across, up = (1, 2) if _has_esrf_axes(tree, list(rotations)) else (0, 1)
    rows = columns = False
    for key, array in rotations.items():
        angle = float(array[(0,) * array.ndim])
        if attribute(array, "units").lower().startswith("rad"):
            angle = float(np.degrees(angle))
        from_none = abs((angle + 180) % 360 - 180)
        if from_none <= _SLACK:
            continue
        axes = np.flatnonzero(np.ravel(array.attrs.get("vector", ())))
        if from_none >= 180 - _SLACK and len(axes) == 1:
            rows, columns = rows != (int(axes[0]) != up), columns != (int(axes[0]) != across)
        else:
            warn(
                f"{tree.path}: {key} turns the detector by {angle:g} degrees, which is no flip "
                "and is not applied."
            )
    return Flips(rows, columns)


def _has_esrf_axes(tree: Tree, keys: list[str]) -> bool:
    """Whether z is up and x is the beam, as before NXtomo 2. In NeXus, y is up and z the beam."""
    entry = tree.file[keys[0].partition("/")[0]]
    if system := attribute(entry, "NeXus_Coordinate_System"):
        return system.lower() == "esrf"
    if (version := attribute(entry, "version").partition(".")[0]).isdecimal():
        return int(version) < 2
    return any(key.endswith("/rz") for key in keys)  # only the older writers name a flip so
