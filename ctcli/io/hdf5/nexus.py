"""NeXus: NXtomo, and facilities' files that keep to it loosely or state no definition."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import limits
from ctcli.base.errors import InputError, warn
from ctcli.imaging import units
from ctcli.io import containers
from ctcli.io.containers import NAMES, group_of, leaf, nearest
from ctcli.io.hdf5 import flips, storage
from ctcli.io.hdf5.tree import Tree, attribute
from ctcli.io.measurement import Choice, Measurement

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # image_key's values; any other frame is to be left out
_ROTATION_NAME = re.compile(r"theta|angle|rot|omega|phi")
_NO_MOTOR = re.compile(r"image_?(key|num)|time|current|sequence|frame|unique|index")


def holds_frames(tree: Tree) -> bool:
    """Whether the file has an `image_key`, or a stack that NeXus marks as a signal."""
    if any(leaf(key) == "image_key" for key in (*tree.arrays, *tree.broken)):
        return True
    return any(
        array.ndim == 3 and not leaf(key).startswith("sino") and _is_signal(tree, key)
        for key, array in tree.arrays.items()
    )


def read(tree: Tree, choice: Choice) -> Measurement:
    """The scan in a NeXus file."""
    key = _frames(tree, choice)
    dataset = tree.arrays[key]
    limits.check_sinogram(tree.path, 1, len(dataset), 1)
    kinds = _image_key(tree, key)
    if not (kinds == _PROJECTION).any():
        raise InputError(f"{tree.path}: image_key marks no frame of {key} as a projection.")
    data, flat, dark = (
        storage.open_rows(tree.path, key, dataset, frames) if len(frames) else None
        for frames in (np.flatnonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    )
    assert data is not None
    flat, dark = flat or _separate(tree, key, "flat"), dark or _separate(tree, key, "dark")
    stated = _angles(tree, key, kinds == _PROJECTION) | _pixel_sizes(tree, key)
    undone = flips.read(tree, key).undone
    flat, dark = flat and undone(flat), dark and undone(dark)
    return Measurement(str(tree.path), undone(data), None, stated, flat, dark, ordered=True)


def _is_signal(tree: Tree, key: str) -> bool:
    group = tree.file[group_of(key) or "/"]
    return attribute(tree.arrays[key], "signal") == "1" or (
        attribute(group, "signal").lower() == leaf(key)
    )


def _lists(tree: Tree, *lengths: int) -> list[str]:
    return [key for key, a in tree.arrays.items() if a.size in lengths and a.size in a.shape]


def _frames(tree: Tree, choice: Choice) -> str:
    """The detector's stack. Each test narrows the candidates, where it leaves any."""
    shapes = {key: array.shape for key, array in tree.arrays.items()}
    if choice.dataset and choice.dataset.strip("/") in tree.broken:
        raise tree.missing(choice.dataset.strip("/"))
    keys = containers.named(tree.path, shapes, choice.dataset) if choice.dataset else list(shapes)
    candidates = tree.distinct([key for key in keys if len(shapes[key]) == 3])
    marks = [key for key in tree.arrays if leaf(key) == "image_key"]

    def keyed(key: str) -> list[str]:
        return [mark for mark in marks if shapes[mark] == shapes[key][:1]]

    def beside_its_key(key: str) -> bool:
        return bool({*map(group_of, keyed(key))} & {*map(group_of, tree.aliases(key))})

    # Where the detector's own file is missing, no other array may stand in for it.
    lost = [key for key in tree.broken if leaf(key) == "data"]
    own = [key for key in lost if group_of(key) in map(group_of, marks)]
    present = any(map(beside_its_key if own else keyed, candidates)) if marks else bool(candidates)
    if lost and not choice.dataset and not present:
        raise tree.missing((own or lost)[0])
    for test in (
        keyed,
        lambda key: min(shapes[key][::2]) > 2,
        beside_its_key,
        lambda key: any(_is_signal(tree, alias) for alias in tree.aliases(key)),
        lambda key: leaf(key) in NAMES["data"] and not re.search("dark|bright|flat", key),
        lambda key: (_image_key(tree, key) == _PROJECTION).sum() == choice.views,
    ):
        if len(candidates) > 1:
            candidates = list(filter(test, candidates)) or candidates
    return containers.only(tree.path, shapes, candidates)


def _closest(tree: Tree, keys: list[str], frames: str) -> list[str]:
    """The keys in a group that holds the frames, or else those nearest to such a group."""
    aliases = tree.aliases(frames)
    siblings = [key for key in keys if group_of(key) in map(group_of, aliases)]
    return tree.distinct(siblings or [key for alias in aliases for key in nearest(keys, alias)])


def _values(tree: Tree, key: str) -> NDArray[Any]:
    storage.check_stored(tree.path, key, tree.arrays[key])
    return np.ravel(tree.arrays[key][()])


def _image_key(tree: Tree, frames: str) -> NDArray[Any]:
    """The kind of each frame. ESRF's `image_key_control` also marks frames taken for alignment."""
    count = len(tree.arrays[frames])
    for name in ("image_key_control", "image_key"):
        if keys := _closest(tree, [k for k in _lists(tree, count) if leaf(k) == name], frames):
            return _values(tree, keys[0])
    for key in (key for key in tree.broken if leaf(key) == "image_key"):
        raise tree.missing(key)
    for key in _closest(tree, [k for k in tree.arrays if leaf(k) == "image_key"], frames):
        raise InputError(
            f"{tree.path}: {key} marks {tree.arrays[key].size} frames, and {frames} has {count}. "
            "Name the detector's array with --dataset."
        )
    return np.full(count, _PROJECTION)


def _separate(tree: Tree, frames: str, part: str) -> Any:
    """A flat or dark field in an array of its own, as early NXtomo keeps them."""
    groups = ("bright_field", "flat_field") if part == "flat" else ("dark_field",)
    keys = [
        key
        for key, array in tree.arrays.items()
        if array.ndim == 3 and array.shape[1:] == tree.arrays[frames].shape[1:]
        if leaf(key) in NAMES[part] or leaf(group_of(key)) in groups
    ]
    keys = _closest(tree, keys, frames)
    return storage.open_rows(tree.path, keys[0], tree.arrays[keys[0]]) if keys else None


def _angles(tree: Tree, frames: str, projections: NDArray[np.bool_]) -> dict[str, Any]:
    """The angles from `rotation_angle`, or else from the motor that turns during the scan."""

    def during(key: str) -> NDArray[Any]:
        values = _values(tree, key)
        return values[projections] if len(values) == len(projections) else values

    def unit(key: str) -> str:
        return attribute(tree.arrays[key], "units").lower()

    def is_axis(key: str) -> bool:
        holders = (tree.file[group_of(key) or "/"], tree.arrays[frames])
        names = {name for h in holders for name in re.split("[:,]", attribute(h, "axes").lower())}
        return leaf(key) in names or attribute(tree.arrays[key], "axis") == "1"

    lists = _lists(tree, len(projections), int(projections.sum()))
    moving = [
        key
        for key in lists
        if not _NO_MOTOR.search(leaf(key))
        and tree.arrays[key].id.get_storage_size() + tree.arrays[key].is_virtual
        if unit(key)[:3] in ("", "deg", "rad", "°") and np.ptp(during(key)) > 0
    ]
    groups = set(map(group_of, tree.aliases(frames)))

    def may_rotate(key: str) -> bool:
        return bool(unit(key) or _ROTATION_NAME.search(key.lower().split("/", 1)[-1]))

    candidates = [key for key in moving if leaf(key) == "rotation_angle"]
    candidates = candidates or list(filter(may_rotate, moving))
    candidates = candidates or [key for key in moving if group_of(key) in groups]
    candidates = _closest(tree, candidates, frames)
    if not candidates:
        for key in (key for key in tree.broken if leaf(key) in NAMES["angles"]):
            raise tree.missing(key)
        return {}
    # Motors that stand still jitter, so the one that travels furthest is the rotation.
    key = max(
        candidates, key=lambda key: (np.ptp(during(key)) > 1, is_axis(key), np.ptp(during(key)))
    )
    if leaf(key) not in NAMES["angles"]:
        warn(f"{tree.path}: it has no rotation_angle, so {key} is taken for the angles.")
    return {"angles": containers.in_degrees(tree.path, key, during(key), unit(key))}


def _pixel_sizes(tree: Tree, frames: str) -> dict[str, Any]:
    """The sample's own pixel size where there is one: behind optics, the camera's is not it."""
    keys = [key for key, a in tree.arrays.items() if leaf(key) == "x_pixel_size" and a.size == 1]
    at_sample = [key for key in keys if leaf(group_of(key)) == "sample"]
    groups = set(map(group_of, tree.aliases(frames)))
    for key in _closest(tree, at_sample or [k for k in keys if group_of(k) in groups], frames):
        millimetres = units.millimetres(attribute(tree.arrays[key], "units"))
        if millimetres and (size := float(_values(tree, key)[0]) * millimetres) > 0:
            return {"detector_spacing": size}
    return {}
