"""What an existing output says of the run that made it."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from ctcli.base import inputs
from ctcli.base.errors import InputError, reading
from ctcli.base.textfile import parse_json
from ctcli.imaging import units
from ctcli.imaging.beam import Beam
from ctcli.io import images, sinograms

# A flag, and its value as text. A flag that the output does not record is left out.
Flags = dict[str, str]

_MODEL = re.compile(r"ctcli (.+?), \d")  # as `Layout.description` begins


def _kinds(path: Path) -> list[str]:
    """The formats that an output of this name could have."""
    with suppress(InputError):
        return ["series", "tiff_slices"] if path.is_dir() else [images.format_of(str(path))]
    return []


def _from_header(path: Path, function: str) -> Any:
    """What a format's module finds in a header, or None where it cannot be read."""
    for kind in _kinds(path):
        quiet = warnings.catch_warnings(action="ignore")
        with suppress(InputError), inputs.recording(False), quiet, reading(path, kind):
            return getattr(images.module_of(kind), function)(path)
    return None


def record_in(path: Path) -> dict[str, Any] | None:
    """The record of the run that wrote an image, if it has one. A .npy has no room for it."""
    with suppress(InputError):
        values = parse_json(_from_header(path, "record") or "", path).values
        if values.keys() >= {"format_version", "model", "settings"}:
            return values if isinstance(values["settings"], dict) else None
    return None


def of_images(output: str) -> Flags:
    """An image's `--model` and `--units`. Earlier releases left them only in its description."""
    if record := record_in(Path(output)):
        return {"--model": str(record["model"]), "--units": str(record["settings"].get("units"))}
    description, label = _from_header(Path(output), "labels") or ("", "")
    model, unit = _MODEL.match(description), units.stated(label)
    return ({"--model": model[1]} if model else {}) | ({"--units": unit} if unit else {})


def of_simulation(views: int, photons: float | None, beam: Beam) -> Flags:
    """The flags by which simulated scans are compared."""
    numbers = {"--views": views, "--photons": photons, "--kvp": beam.kvp, "--metal": beam.metal}
    return {flag: f"{value:g}" if value else "none" for flag, value in numbers.items()}


def of_sinogram(output: str) -> Flags:
    """Those flags, from the JSON beside it."""
    path = Path(output)
    with suppress(InputError), inputs.recording(False):
        if path.suffix.lower() == ".npy" and (found := sinograms.read_description(path)):
            photons = found.noise.photons if found.noise else None
            return of_simulation(found.geometry.counted_views, photons, found.beam)
    return {}
