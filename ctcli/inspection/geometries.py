"""The geometry that a file states, and its row for `info`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, warn
from ctcli.base.rows import Row
from ctcli.base.textfile import Document, parse_json, read_text
from ctcli.geometry import Geometry, documents
from ctcli.geometry.table_files import TABLES
from ctcli.io import provenance, scanners, scans, sinograms
from ctcli.io.folders import suffix
from ctcli.io.measurement import Choice

SETTINGS = (".yaml", ".yml", ".json", ".xml")


def keys_row(values: dict[str, Any]) -> Row:
    """A list of angles as its number and its ends, a table as its size, and a pair as text."""
    row = {
        key: " x ".join(f"{n:g}" for n in v) if isinstance(v, list | tuple) else v
        for key, v in values.items()
        if key != "angles" and key not in TABLES
    }
    if angles := values.get("angles"):
        row |= {"views": len(angles), "first_angle": angles[0], "last_angle": angles[-1]}
    return row | {key: f"{len(values[key])} listed" for key in TABLES if values.get(key)}


def geometry_row(geometry: Geometry) -> Row:
    """A geometry's keys. Vectors come with the nearest circle's, and a helix with its pitch."""
    row = keys_row(
        geometry.model_dump(mode="json", exclude_none=True)
        if geometry.vectors
        else geometry.to_dict()
    )
    if geometry.vectors:
        row = {key: v for key, v in row.items() if key not in ("arc", "start_angle")} | keys_row(
            geometry.to_dict()
        )
    rises = np.diff(np.array(geometry.orbit.heights if geometry.is_helix else [0.0]))
    if geometry.turns and rises.any() and not rises.min() < 0 < rises.max():
        feed = abs(geometry.feed) or geometry.travel / geometry.turns
        turn = {
            "views_per_turn": geometry.counted_views,
            "turns": round(geometry.turns, 2),
        }
        row |= turn | {"pitch": round(feed / geometry.collimation, 3)}
    return row


def with_size(path: Path, keys: dict[str, Any], facts: Row) -> Geometry:
    """A scanner's geometry, with the detector's size that its projections have."""
    size = {key: facts[key] for key in ("detector_count", "detector_rows") if key in facts}
    return Geometry.from_document(Document(str(path), keys | size))


def stated_in(path: Path) -> tuple[Geometry, list[str]]:
    """A file's geometry, and the keys that were guessed because it leaves them to the data."""
    document = documents.find(path)
    values = document.values
    sizes = ("detector_count", *("detector_rows",) * documents.is_volume(values))
    guessed = dict.fromkeys((key for key in sizes if not values.get(key)), 64)
    with suppress(LookupError, TypeError, ValueError), np.errstate(all="ignore"):
        origins = np.array(values["matrices"], np.float64)[:, 3::4]  # the frames lie about these
        middle = np.median(origins[:, :2] / origins[:, 2:], axis=0).clip(
            1, limits.DETECTORS / 2 - 1
        )
        guessed |= {
            key: round(2 * at + 1) for key, at in zip(sizes, middle, strict=False) if key in guessed
        }
    return Geometry.from_document(document, **guessed), list(guessed)


def geometry_in(source: str, dataset: str | None = None) -> Geometry:
    """The geometry that a preset, a file or a scan states, or that an image's record holds."""
    path = Path(source)
    if documents.is_preset(source):
        return Geometry.load(source)
    if (record := provenance.record_in(path)) and isinstance(record.get("geometry"), dict):
        return Geometry.from_document(Document(source, record["geometry"]))
    if (
        suffix(path) == ".json"
        and "geometry" in (document := parse_json(read_text(path), path)).values
    ):
        return Geometry.from_document(document.section("geometry"))
    if suffix(path) in SETTINGS:
        geometry, guessed = stated_in(path)
        if guessed:
            warn(f"{source}: it has no {' or '.join(guessed)}, so the plot has a guess.")
        return geometry
    if (described := scanners.find(path)) and suffix(described) in scanners.SUFFIXES:
        found = scanners.describe(described)  # its projections need not be there
        return with_size(path, found.keys, found.facts())
    if suffix(path) == ".npy" and not sinograms.is_sinogram(path):
        raise InputError(f"{source}: it states no geometry to draw. Pass its geometry file.")
    from ctcli.flags.reading import Reading
    from ctcli.measured.standing import stand_up

    return stand_up(scans.open_measurement(source, False, Choice(dataset)), Reading()).geometry
