"""Which of a file's named arrays is the scan, and which its angles and its flat and dark fields."""

import math
import re
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.io import digests
from ctcli.io.measurement import Choice, Measurement, Stack, Values

Shapes = dict[str, tuple[int, ...]]

# The names under which people save each part, in lower case and the likeliest first.
NAMES = {
    "data": ("sinogram", "sinograms", "sino", "data", "projections", "proj", "counts"),
    "angles": ("angles", "theta", "angle", "thetas", "rotation_angle"),
    "flat": ("flat", "flats", "white", "data_white"),
    "dark": ("dark", "darks", "data_dark"),
}
_ANGLE_WORD = re.compile(r"(angle|theta)(?!s?_?(white|dark|flat))")


class SeveralScansError(InputError):
    """No single array of a file is the scan. `candidates` names those that may be."""

    def __init__(self, message: str, candidates: list[str]) -> None:
        super().__init__(message)
        self.candidates = candidates


def leaf(key: str) -> str:
    """An array's own name, without its groups and in lower case."""
    return key.rsplit("/", 1)[-1].lower()


def group_of(key: str) -> str:
    """The path of the group that holds an array."""
    return key.rpartition("/")[0]


def nearest(keys: Iterable[str], to: str) -> list[str]:
    """Those of `keys` that share the longest path with `to`."""

    def shared(key: str) -> int:
        pairs = zip(key.split("/")[:-1], to.split("/")[:-1], strict=False)
        same = [a == b for a, b in pairs]
        return same.index(False) if False in same else len(same)

    depths = {key: shared(key) for key in keys}
    return [key for key, depth in depths.items() if depth == max(depths.values())]


def named(path: Path, shapes: Shapes, dataset: str) -> list[str]:
    """The arrays that --dataset means: by their path, by its end, or by their group."""
    name = dataset.strip("/")
    if name.startswith("sha256:"):  # from the record of a run
        paths = (key.split("/") for key in shapes)
        runs = ("/".join(p[a:b]) for p in paths for a, b in combinations(range(len(p) + 1), 2))
        name = next((run for run in runs if digests.of_name(run) == name), name)
    for matches in (
        lambda key: key == name,
        lambda key: f"/{key}".lower().endswith(f"/{name}".lower()),
        lambda key: f"/{name}/".lower() in f"/{key}".lower(),
    ):
        if found := list(filter(matches, shapes)):
            return found
    raise InputError(f"{path}: there is no array {dataset}. It holds {listing(shapes)}.")


def listing(shapes: Shapes) -> str:
    """The arrays and their shapes, for a message."""
    planes = {key: shape for key, shape in shapes.items() if _is_plane(shape)} or shapes
    held = [f"{key} ({' x '.join(map(str, shape)) or 1})" for key, shape in planes.items()]
    return ", ".join(held[:12]) + ", ..." * (len(held) > 12) or "no arrays"


def only(path: Path, shapes: Shapes, candidates: list[str]) -> str:
    """The one candidate for the scan, or an error that lists them."""
    if len(candidates) != 1:
        held = listing({key: shapes[key] for key in candidates} or shapes)
        raise SeveralScansError(
            f"{path}: it holds {held}. Name the scan with --dataset.", candidates
        )
    return candidates[0]


def pick(path: Path, shapes: Shapes, choice: Choice) -> dict[str, str]:
    """The keys of the `data`, and of the `angles`, `flat` and `dark` where there are any."""
    data = _pick_data(path, shapes, choice)
    found, others = {"data": data}, [key for key in shapes if key != data]
    for part in ("angles", "flat", "dark"):
        keys = _by_name(others, part, data)
        if part == "angles":
            keys = keys or [
                key
                for key in nearest(filter(lambda k: _ANGLE_WORD.search(leaf(k)), others), data)
                if not _is_plane(shapes[key]) and 1 < math.prod(shapes[key]) in shapes[data]
            ]
            # Beside several scans, a list of angles of another length is another scan's.
            if choice.dataset or choice.views or len(keys) > 1:
                fitting = [key for key in keys if math.prod(shapes[key]) in shapes[data]]
                keys = fitting if fitting or _scans(shapes)[1:] else keys
        if keys:
            found[part] = keys[0]
    return found


def _pick_data(path: Path, shapes: Shapes, choice: Choice) -> str:
    keys = named(path, shapes, choice.dataset) if choice.dataset else list(shapes)
    if choice.dataset and len(keys) == 1:
        return keys[0]
    candidates = _by_name(keys, "data") or _scans({key: shapes[key] for key in keys})
    if len(candidates) > 1:
        candidates = [key for key in candidates if choice.views in shapes[key]] or candidates
    return only(path, shapes, candidates)


def _scans(shapes: Shapes) -> list[str]:
    others = (*NAMES["angles"], *NAMES["flat"], *NAMES["dark"])
    return [key for key, shape in shapes.items() if _is_plane(shape) and leaf(key) not in others]


def _by_name(keys: list[str], part: str, near: str | None = None) -> list[str]:
    keys = [key for key in keys if leaf(key) in NAMES[part]]
    keys = nearest(keys, near) if near else keys
    best = min((NAMES[part].index(leaf(key)) for key in keys), default=0)
    return [key for key in keys if leaf(key) == NAMES[part][best]]


def _is_plane(shape: tuple[int, ...]) -> bool:
    return sum(n > 1 for n in shape) > 1


def in_degrees(path: Path, key: str, angles: Values, unit: str = "") -> list[float]:
    """The angles in degrees. Their unit is stated, or in their name, or judged by their span."""
    values = np.asarray(angles, dtype=np.float64).ravel()
    in_name = re.search(r"(rad|deg)(ians?|rees?|s)?$", leaf(key))
    unit = unit.strip().lower() or (in_name[1] if in_name else "")
    if len(values) > 2 and np.ptp(values) == 0:
        raise InputError(f"{path}: every angle in {key} is {values[0]:g}. Correct or remove it.")
    guessed = not unit and len(values) > 2 and np.ptp(values) < 7
    if guessed:
        progress.say(
            f"{path}: its angles span under 7 and state no unit, so they are read as radians."
        )
    return (np.degrees(values) if guessed or unit.startswith("rad") else values).tolist()


def from_arrays(
    path: Path, keys: dict[str, str], arrays: dict[str, Values], data: Stack | None = None
) -> Measurement:
    """Make a measurement from the `keys` that `pick` chose, whose values are in `arrays`.

    `data` stands for the scan's own array, where that is not loaded yet.
    """
    flat, dark = (
        Stack.of(np.atleast_2d(arrays[keys[part]])) if part in keys else None
        for part in ("flat", "dark")
    )
    stated = {}
    if "angles" in keys:
        stated["angles"] = in_degrees(path, keys["angles"], arrays[keys["angles"]])
    data = data or Stack.of(arrays[keys["data"]])
    loaded = sum(arrays[key].nbytes for key in keys.values() if key in arrays)
    return Measurement(str(path), data, stated=stated, flat=flat, dark=dark, loaded=loaded)
