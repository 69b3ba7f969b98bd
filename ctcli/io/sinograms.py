"""ctcli's own sinogram files: a .npy, and a JSON beside it that says what it is."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ctcli.base import inputs, limits
from ctcli.base.errors import InputError
from ctcli.base.settings import Count, Settings, check_version, validate
from ctcli.base.textfile import Document, parse_json, read_text
from ctcli.geometry import Geometry
from ctcli.imaging.beam import Beam
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, Placement
from ctcli.io import atomic, npy
from ctcli.io.folders import suffix

FORMAT_VERSION = 3  # which adds orbits that are no circle, and a spectrum and implants


class Description(Settings):
    """Nothing here identifies a patient: no name, date, UID or path."""

    geometry: Geometry
    noise: Noise | None = None
    slices: Annotated[Count, Field(le=limits.SLICES)] | None = None
    placement: Placement | None = None
    beam: Beam = Beam()

    @model_validator(mode="after")
    def _check(self) -> Self:
        slices = self.geometry.slice_count or self.slices
        if self.placement and slices not in (None, len(self.placement.positions)):
            raise ValueError(
                f"there are {slices} slices and {len(self.placement.positions)} positions"
            )
        return self


def describe(scan: ScanData) -> dict[str, Any]:
    """The keys of a scan's JSON."""
    return {
        "format_version": max(scan.geometry.format_version, 3 * bool(scan.beam)),
        "geometry": scan.geometry.to_dict(),
        "noise": scan.noise and scan.noise.model_dump(),
        "slices": len(scan.image_slices),
        "placement": scan.placement and scan.placement.model_dump(),
    } | ({"beam": scan.beam.labels()} if scan.beam else {})


def parse_description(document: Document) -> Description:
    """A checked Description from a JSON's keys."""
    check_version(document, FORMAT_VERSION)
    return validate(Description, document)


def companion(path: Path) -> Path:
    """The path of the JSON beside an array."""
    bare = path.name[: len(path.name) - len(suffix(path))]
    names = [path.with_name(bare + ending) for ending in (".json", ".JSON")]
    return next((name for name in names if name.exists()), names[0])


def read_description(path: Path, optional: bool = False) -> Description | None:
    """With `optional`, a JSON that some other program left there is passed over."""
    if not companion(path).is_file():
        return None
    document = parse_json(read_text(companion(path)), companion(path))
    if optional and not document.values.keys() & {"format_version", "geometry"}:
        return None
    return parse_description(document)


def is_sinogram(path: Path) -> bool:
    """Whether the JSON beside a .npy is one that `simulate` wrote."""
    try:
        with inputs.recording(False):
            return read_description(path) is not None
    except InputError:
        return False


def targets(path: Path, force: bool) -> tuple[atomic.Target, ...]:
    """The array and its JSON, checked. The user never named the JSON, so only ours is replaced."""
    if path.suffix.lower() != ".npy":
        raise InputError(f"{path}: a sinogram's name must end in .npy or .png, or be - for stdout.")
    array, text = (
        atomic.Target(path, force),
        atomic.Target(companion(path), force),
    )
    array.check()
    atomic.Target(text.path, force=True).check()
    if text.path.exists() and text.path.stat().st_size and not is_sinogram(path):
        raise InputError(
            f"{text.path}: the sinogram's JSON would replace this file, which ctcli did not "
            "write. Choose another output."
        )
    text.check()
    return array, text


def discard_orphan(path: Path) -> None:
    """Remove a JSON of ours that a killed job has left without its array."""
    if path.suffix.lower() == ".npy" and not path.exists() and is_sinogram(path):
        companion(path).unlink(missing_ok=True)


def write(outputs: tuple[atomic.Target, ...], scan: ScanData, slices: Iterable[Array]) -> None:
    """A scan's array and its JSON, to the outputs from `targets`."""
    with atomic.staging(*outputs) as (array, text):
        with array.open("wb") as file:
            npy.write(file, (scan.slices, *scan.geometry.sinogram_shape), slices)
        text.write_text(json.dumps(describe(scan), indent=2, allow_nan=False) + "\n")
