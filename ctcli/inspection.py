"""What a file holds, as flat rows. A geometry's values have the keys of a geometry file."""

from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, warn
from ctcli.base.rows import Row
from ctcli.base.textfile import Document, parse_json, read_text, read_yaml
from ctcli.geometry import Geometry, documents
from ctcli.geometry.table_files import TABLES
from ctcli.imaging.volume import Volume, spread_indices
from ctcli.io import provenance, readers, scanners, scans, sinograms, volumes
from ctcli.io.containers import SeveralScansError
from ctcli.io.folders import suffix
from ctcli.io.measurement import Choice, Measurement

_ARRAYS = (".npy", ".npy.gz", ".tif", ".tiff", ".png")
_SETTINGS = (".yaml", ".yml", ".json", ".xml")
_SAMPLED = 5


def describe(source: str, dataset: str | None = None) -> list[Row]:
    """A row for each thing in a file, a folder or a preset."""
    path = Path(source)
    rows = [{"path": source} | row for row in _rows(source, path, suffix(path), dataset)]
    for row in (row for row in rows if row["kind"] in ("images", "picture")):
        row["record"] = provenance.record_in(Path(row["path"]))
    return rows


def _rows(source: str, path: Path, ending: str, dataset: str | None) -> list[Row]:
    if documents.is_preset(source):
        return [{"kind": "geometry"} | _geometry(Geometry.load(source))]
    if source != "-" and not path.exists():
        return [_images(volumes.open_stored(source))]  # `sample`, `phantom`, or an error
    if source != "-" and (described := scanners.find_all(path)):
        return [({} if at == path else {"path": str(at)}) | _description(at) for at in described]
    if path.is_dir():
        return _folder(source, path)
    if ending == ".png" and provenance.record_in(path):
        return [{"kind": "picture"}]
    if ending == ".vgi" and provenance.record_in(path):
        return [{"kind": "images"}]
    if ending == ".safetensors":
        return [_weights(path)]
    if ending in _SETTINGS:
        return [_settings(path)]
    if readers.format_of(path) in ("nifti", "nrrd", "metaimage", "mrc"):
        return [_with_header(source, path)]
    if ending in readers.HDF5 and not dataset:
        from ctcli.io.hdf5.images import suggests_images

        if suggests_images(path):
            return [_images(volumes.open_stored(source))]
    if ending in scans.SUFFIXES or source == "-":
        try:
            found = scans.open_measurement(source, True, Choice(dataset))
        except SeveralScansError as error:
            if dataset or not error.candidates:
                raise
            return [
                _rows(source, path, ending, key)[0] | {"dataset": key} for key in error.candidates
            ]
        return [_array(source) if ending in _ARRAYS and not found.description else _scan(found)]
    return [_images(volumes.open_stored(source))]


def _with_header(source: str, path: Path) -> Row:
    """These formats usually hold images. Only a tilt series' angles show a scan."""
    if readers.format_of(path) == "mrc" and scans.could_be_scan(path):
        found = scans.open_measurement(source)
        if "angles" in found.stated:
            return _scan(found)
    return _images(volumes.open_stored(source))


def _folder(source: str, path: Path) -> list[Row]:
    if (path / "weights.safetensors").is_file():
        return [_weights(path / "weights.safetensors")]
    if scans.could_be_scan(path):
        found = scans.open_measurement(source)
        if found.flat or found.dark:
            return [_scan(found)]
        if not found.projections:
            return [_array(source)]
        if any(suffix(file) in (".png", ".npy") for file in path.iterdir()):  # views, or slices
            return [{"kind": "array", "shape": " x ".join(map(str, found.data.shape))}]
    return [{"path": v.name} | _images(v) for v in volumes.open_all_stored(source)]


def _keys(values: dict[str, Any]) -> Row:
    """A list of angles as its number and its ends, a table as its size, and a pair as text."""
    row = {
        key: " x ".join(f"{n:g}" for n in v) if isinstance(v, list | tuple) else v
        for key, v in values.items()
        if key != "angles" and key not in TABLES
    }
    if angles := values.get("angles"):
        row |= {"views": len(angles), "first_angle": angles[0], "last_angle": angles[-1]}
    return row | {key: f"{len(values[key])} lines" for key in TABLES if values.get(key)}


def _geometry(geometry: Geometry) -> Row:
    """A geometry's keys. Vectors come with the nearest circle's, and a helix with its pitch."""
    row = _keys(
        geometry.model_dump(mode="json", exclude_none=True)
        if geometry.vectors
        else geometry.to_dict()
    )
    if geometry.vectors:
        row = {key: v for key, v in row.items() if key not in ("arc", "start_angle")} | _keys(
            geometry.to_dict()
        )
    if geometry.is_helix and geometry.turns:
        feed = abs(geometry.feed) or geometry.travel / geometry.turns
        turn = {
            "views_per_turn": round(geometry.views / geometry.turns),
            "turns": round(geometry.turns, 2),
        }
        row |= turn | {"pitch": round(feed / geometry.collimation, 3)}
    return row


def _with_size(path: Path, keys: dict[str, Any], facts: Row) -> Geometry:
    size = {key: facts[key] for key in ("detector_count", "detector_rows") if key in facts}
    return Geometry.from_document(Document(str(path), keys | size))


def _description(path: Path) -> Row:
    found = scanners.describe(path)
    row, facts = _keys(found.keys), found.facts()
    if found.keys.keys() & {"vectors", "feed", "heights"}:
        row = _geometry(_with_size(path, found.keys, facts))
    return {"kind": "scanner", "vendor": found.vendor} | row | facts


def _scan(found: Measurement) -> Row:
    row: Row = {"kind": "scan", "shape": " x ".join(map(str, found.data.shape))}
    if described := found.description:
        dose = {"photons": described.noise.photons} if described.noise else {}
        slices = described.slices or found.data.shape[0]
        return row | {"slices": slices} | _geometry(described.geometry) | dose
    if found.ordered:
        row |= dict(zip(("slices", "views", "detector_count"), found.data.shape, strict=True))
    if found.projections:
        row |= dict(zip(("views", "slices", "detector_count"), found.data.shape, strict=True))
    return row | _keys(found.stated) | {"flat": bool(found.flat), "dark": bool(found.dark)}


def _array(source: str) -> Row:
    """Only a stated unit or pixel size tells images from a scan."""
    stack = scans.open_stack(Path(source))
    row = _images(volumes.open_stored(source)) if max(stack.shape[1:]) <= limits.IMAGE_SIDE else {}
    if row.get("units") or row.get("pixel_size"):
        return row
    values = {key: row[key] for key in ("minimum", "maximum") if key in row}
    return {"kind": "array", "shape": " x ".join(map(str, stack.shape))} | values


def _images(volume: Volume) -> Row:
    chosen = spread_indices(len(volume), _SAMPLED).tolist()
    values = np.stack([volume.source(index) for index in chosen]).astype(np.float64)
    values, spacing = values[np.isfinite(values)], volume.slice_spacing
    if volume.placement and len(volume) > 1:
        spacing = abs(
            float(np.diff(np.array(volume.placement.positions) @ volume.placement.normal).mean())
        )
    grid: Row = {"image_size": volume.shape[1:], "pixel_size": volume.pixel_size}
    grid = {key: pair[0] if pair and pair[0] == pair[1] else pair for key, pair in grid.items()}
    span = {"minimum": float(values.min()), "maximum": float(values.max())} if values.size else {}
    stack = {"slice_count": len(volume), "slice_spacing": spacing, "units": volume.unit}
    return {"kind": "images", "slices": len(volume)} | _keys(grid) | stack | span


def _settings(path: Path) -> Row:
    read = {
        ".json": lambda: parse_json(read_text(path), path),
        ".xml": lambda: documents.find(path),
    }
    document = read.get(suffix(path), lambda: read_yaml(path))()
    if isinstance(document.values.get("settings"), dict):
        return {"kind": "saved run", "model": str(document.values.get("model"))}
    if isinstance(document.values.get("geometry"), dict):
        described = sinograms.parse_description(document)
        return {"kind": "sinogram description", "slices": described.slices} | _geometry(
            described.geometry
        )
    if document.values.keys() & {"base", "network", "training"}:
        return {
            "kind": "training configuration",
            "base": str(document.values.get("base") or "compact"),
        }
    geometry, guessed = _stated(path)
    given = documents.find(path).values
    row = (
        _keys({key: v for key, v in geometry.to_dict().items() if key in given})
        if guessed
        else _geometry(geometry)
    )
    return {"kind": "geometry"} | row | ({"views": geometry.views} if geometry.vectors else {})


def _stated(path: Path) -> tuple[Geometry, list[str]]:
    """A file's geometry, and the keys that were guessed because it leaves them to the data."""
    document = documents.find(path)
    values = document.values
    sizes = ("detector_count", *("detector_rows",) * documents.is_volume(values))
    guessed = dict.fromkeys((key for key in sizes if not values.get(key)), 64)
    views = len(values["shifts"]) if isinstance(values.get("shifts"), list) else None
    counted = {"views": views} if views and not values.keys() & {"views", "angles"} else {}
    document.values = counted | values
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
    if suffix(path) in _SETTINGS:
        geometry, guessed = _stated(path)
        if guessed:
            warn(f"{source}: it has no {' or '.join(guessed)}, so the plot has 64 in their place.")
        return geometry
    if (described := scanners.find(path)) and suffix(described) in scanners.SUFFIXES:
        found = scanners.describe(described)  # its projections need not be there
        return _with_size(path, found.keys, found.facts())
    from ctcli.flags.reading import Reading
    from ctcli.measured.standing import stand_up

    return stand_up(scans.open_measurement(source, False, Choice(dataset)), Reading()).geometry


def _weights(path: Path) -> Row:
    from ctcli.models import plugin
    from ctcli.models.weights import files

    values = files.unpack(path, "weights")[1].values
    if "progress" in values:
        from ctcli.training import checkpoint

        if path.name != checkpoint.NAME:
            raise InputError(
                f"{path}: this is a checkpoint, which must be named {checkpoint.NAME}."
            )
        record = checkpoint.load(path.parent)[0]
        done = {"steps": record.progress.step, "minutes": round(record.progress.seconds / 60, 1)}
        return {
            "kind": "checkpoint",
            "model": record.model,
            "configuration": record.configuration,
        } | done
    header, tensors = files.read(path)
    # A user's class is not imported, so its buffers count as parameters.
    own, seen = plugin.is_own(header.model), header.trained_for
    parameters = tensors.values() if own else files.load(path).network.parameters()
    return {
        "kind": "weights",
        "model": header.model,
        "configuration": header.configuration,
        "parameters": sum(parameter.numel() for parameter in parameters),
        "minutes": round(sum(run.minutes for run in header.runs), 1),
        "trained_views": "{}-{}".format(*seen.views),
        "trained_sizes": "{}-{}".format(*seen.image_size),
        "trained_beams": ",".join(seen.beams),
    }
