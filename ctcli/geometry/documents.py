"""The keys of a geometry file or of a preset, and how flags override them."""

import copy
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import resources
from ctcli.base.errors import InputError, warn
from ctcli.base.settings import check_version
from ctcli.base.textfile import Document, read_yaml, typed
from ctcli.geometry.angle_files import read_angles
from ctcli.geometry.rtk import read_rtk
from ctcli.geometry.table_files import TABLES, checked, read_table

FORMAT_VERSION = 3  # 2 added the cone beam and fit_to_field: corners, and 3 every other orbit
DEFAULT_PRESET = "clinical"

# Each has the value that stands for its absence.
VOLUME_KEYS: dict[str, Any] = {
    "detector_rows": 0,
    "row_spacing": 0.0,
    "row_offset": 0.0,
    "detector_tilt": 0.0,
    "slice_count": 0,
    "slice_spacing": 0.0,
    "slice_offset": 0.0,
}
ORBIT_KEYS: dict[str, Any] = {
    "feed": 0.0,
    "views_per_turn": 0,
    "axis_tilt": 0.0,
    "detector_slant": 0.0,
    **dict.fromkeys(TABLES),
}
STATED_BY_VECTORS = (
    *("source_to_center", "source_to_detector", "angles", "arc", "start_angle", "feed", "heights"),
    *("detector_offset", "row_offset", "detector_tilt", "axis_tilt", "detector_slant"),
    "views_per_turn",
)

_FREE = ("vectors", "matrices")

Source = str | PathLike[str] | Document


def find(source: Source) -> Document:
    """The keys of a geometry file or of a preset. An existing file wins over a preset's name."""
    if isinstance(source, Document):
        document = copy.deepcopy(source)
    elif is_preset(source):
        values = read_yaml(resources.PRESETS / f"{str(source).lower()}.yaml").values
        document = Document(f"preset {source}", values)
    elif Path(source).suffix.lower() == ".xml" and Path(source).is_file():
        document = Document(str(source), read_rtk(Path(source)))
    elif Path(source).exists():
        document = read_yaml(Path(source))
    else:
        raise InputError(
            f"{source}: no such geometry file or preset. "
            f"The presets are {', '.join(resources.preset_names())}."
        )
    if "settings" in document.values and isinstance(document.values.get("geometry"), dict):
        document = document.section("geometry")  # a saved run, with the geometry that it found
    check_version(document, FORMAT_VERSION, required=False)
    for key in ("angles", *TABLES):
        if isinstance(name := document.values.get(key), str | PathLike):
            path = Path(document.name).parent / name
            try:
                listed = read_angles(path) if key == "angles" else read_table(path, key).tolist()
            except InputError as error:
                raise InputError(f"{document.name}: its {key} cannot be read. {error}") from None
            document.values[key] = listed
            if path.suffix.lower() == ".xml":  # it says what the beam and the detector are too
                document.values = read_rtk(path) | document.values
        elif key != "angles" and isinstance(name, list):
            with suppress(InputError):  # the geometry's own check names a mistake
                document.values[key] = checked(name, key).tolist()
    return document


def is_preset(source: Source) -> bool:
    """Whether a name means a preset, and no file."""
    named = not isinstance(source, Document) and str(source).lower() in resources.preset_names()
    return named and not Path(str(source)).is_file()


def overridden(document: Document, overrides: dict[str, Any]) -> Document:
    """The document with other values for some keys, and without the keys that those outdate.

    `arc`, or `views` other than the length of a list of angles, replaces that list by even steps.
    Vectors replace the circle, and fewer `views` than there are vectors keep some of those.
    """
    values = {key: value for key, value in document.values.items() if value is not None}
    if _replaces_angles(values, overrides):
        values["views"] = len(values.pop("angles"))
    if str(overrides.get("beam")).lower() == "parallel":
        values.pop("detector", None)
    beam, own = (str(keys.get("beam")).lower() for keys in (values | overrides, values))
    if beam not in ("cone", own) and not overrides.get("detector_rows"):
        values = {k: v for k, v in values.items() if k not in VOLUME_KEYS | ORBIT_KEYS}
    if overrides.keys() & {"vectors", "matrices"}:
        outdated = (*STATED_BY_VECTORS, "views", "detector_spacing", "row_spacing", *_FREE)
        values = {key: value for key, value in values.items() if key not in outdated}
    overrides = per_turn(values, overrides)
    values = _thinned(values, overrides.get("views"))
    if has_unit_steps(values) and overrides.get("detector_count"):  # no flag gives the rows
        values.setdefault("detector_rows", overrides["detector_count"])
    lines = {key: line for key, line in document.lines.items() if key[0] not in overrides}
    return Document(document.name, values | overrides, lines)


def _thinned(values: dict[str, Any], views: Any) -> dict[str, Any]:
    """The keys with only so many of their vectors or matrices, evenly spread through the list."""
    count = len(free_views(values) or ())
    if not (isinstance(views, int) and 0 < views < count):
        return values
    tables = (key for key in TABLES if isinstance(values.get(key), list))
    listed = [key for key in tables if len(values[key]) == count]
    return values | {key: [values[key][n * count // views] for n in range(views)] for key in listed}


def per_turn(values: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The overrides, with `views` counting the views in a turn where the keys count those."""
    if not (values.get("views_per_turn") and overrides.get("views")):
        return overrides
    others = {key: value for key, value in overrides.items() if key != "views"}
    return others | {"views_per_turn": overrides["views"]}


def is_volume(values: dict[str, Any]) -> bool:
    """Whether some keys describe a volume, even if they leave the detector's size to the data."""
    beam = str(values.get("beam")).lower()
    used = any(typed(values.get(key)) for key in VOLUME_KEYS | ORBIT_KEYS)
    return beam == "cone" or (beam == "parallel" and used)


def free_views(values: dict[str, Any]) -> list[Any] | None:
    """The vectors or matrices among some keys, if there are any."""
    return next((values[key] for key in _FREE if isinstance(values.get(key), list)), None)


def has_unit_steps(values: dict[str, Any]) -> bool:
    """Whether there are vectors whose steps are 1 mm long, as those from RTK's XML are."""
    try:
        steps = np.array(values["vectors"][0], np.float64)[6:].reshape(2, 3)
    except (LookupError, TypeError, ValueError):
        return False
    return bool(np.allclose(np.linalg.norm(steps, axis=1), 1))


def _replaces_angles(values: dict[str, Any], overrides: dict[str, Any]) -> bool:
    listed = values.get("angles")
    if not isinstance(listed, list | tuple) or overrides.get("angles") is not None:
        return False
    return overrides.get("arc") is not None or overrides.get("views") not in (None, len(listed))


def warn_of_lost_angles(document: Document, **flags: Any) -> None:
    """Tell the user where flags replace a list of angles by even steps."""
    if _replaces_angles(document.values, flags):
        flag = "arc" if flags.get("arc") is not None else "views"
        warn(
            f"--{flag} {flags[flag]:g} replaces the {len(document.values['angles'])} listed angles "
            "by even steps. Leave it out to keep them."
        )
