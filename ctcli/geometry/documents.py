"""The keys of a geometry file or of a preset, and how flags override them."""

import copy
from os import PathLike
from pathlib import Path
from typing import Any

from ctcli.base import resources
from ctcli.base.errors import InputError, warn
from ctcli.base.settings import check_version
from ctcli.base.textfile import Document, read_yaml
from ctcli.geometry.angle_files import read_angles

FORMAT_VERSION = 2  # 2 added the cone beam, and fit_to_field: corners
DEFAULT_PRESET = "clinical"

# Each has the value that stands for its absence.
CONE_KEYS = {
    "detector_rows": 0,
    "row_spacing": 0.0,
    "row_offset": 0.0,
    "detector_tilt": 0.0,
    "slice_count": 0,
    "slice_spacing": 0.0,
    "slice_offset": 0.0,
}

Source = str | PathLike[str] | Document


def find(source: Source) -> Document:
    """The keys of a geometry file or of a preset. An existing file wins over a preset's name."""
    if isinstance(source, Document):
        document = copy.deepcopy(source)
    elif is_preset(source):
        values = read_yaml(resources.PRESETS / f"{str(source).lower()}.yaml").values
        document = Document(f"preset {source}", values)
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
    if isinstance(listed := document.values.get("angles"), str | PathLike):
        try:
            document.values["angles"] = read_angles(Path(document.name).parent / listed)
        except InputError as error:
            raise InputError(f"{document.name}: its angles cannot be read. {error}") from None
    return document


def is_preset(source: Source) -> bool:
    """Whether a name means a preset, and no file."""
    named = not isinstance(source, Document) and str(source).lower() in resources.preset_names()
    return named and not Path(str(source)).is_file()


def overridden(document: Document, overrides: dict[str, Any]) -> Document:
    """The document with other values for some keys, and without the keys that those outdate.

    `arc`, or `views` other than the length of a list of angles, replaces that list by even steps.
    """
    values = {key: value for key, value in document.values.items() if value is not None}
    if _replaces_angles(values, overrides):
        values["views"] = len(values.pop("angles"))
    if str(overrides.get("beam")).lower() == "parallel":
        values.pop("detector", None)
    if "beam" in overrides and str(overrides["beam"]).lower() != "cone":
        values = {key: value for key, value in values.items() if key not in CONE_KEYS}
    lines = {key: line for key, line in document.lines.items() if key[0] not in overrides}
    return Document(document.name, values | overrides, lines)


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
