"""What a file holds, as flat rows. A geometry's values have the keys of a geometry file."""

from pathlib import Path

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.base.textfile import parse_json, read_text, read_yaml
from ctcli.geometry import Geometry, documents
from ctcli.imaging.volume import Volume, spread_indices
from ctcli.inspection.geometries import SETTINGS, geometry_row, keys_row, stated_in, with_size
from ctcli.io import provenance, readers, scanners, scans, sinograms, volumes
from ctcli.io.containers import SeveralScansError
from ctcli.io.folders import suffix
from ctcli.io.measurement import Choice, Measurement

_ARRAYS = (".npy", ".npy.gz", ".tif", ".tiff", ".png")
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
        return [{"kind": "geometry"} | geometry_row(Geometry.load(source))]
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
    if ending in SETTINGS:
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


def _description(path: Path) -> Row:
    found = scanners.describe(path)
    row, facts = keys_row(found.keys), found.facts()
    if found.keys.keys() & {"vectors", "feed", "heights"}:
        row = geometry_row(with_size(path, found.keys, facts))
    return {"kind": "scanner", "vendor": found.vendor} | row | facts


def _scan(found: Measurement) -> Row:
    row: Row = {"kind": "scan", "shape": " x ".join(map(str, found.data.shape))}
    if described := found.description:
        dose = {"photons": described.noise.photons} if described.noise else {}
        slices = described.slices or found.data.shape[0]
        return row | {"slices": slices} | geometry_row(described.geometry) | dose
    if found.ordered:
        row |= dict(zip(("slices", "views", "detector_count"), found.data.shape, strict=True))
    if found.projections:
        row |= dict(zip(("views", "slices", "detector_count"), found.data.shape, strict=True))
    return row | keys_row(found.stated) | {"flat": bool(found.flat), "dark": bool(found.dark)}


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
    return {"kind": "images", "slices": len(volume)} | keys_row(grid) | stack | span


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
        return {"kind": "sinogram description", "slices": described.slices} | geometry_row(
            described.geometry
        )
    if document.values.keys() & {"base", "network", "training"}:
        return {
            "kind": "training configuration",
            "base": str(document.values.get("base") or "compact"),
        }
    geometry, guessed = stated_in(path)
    given = documents.find(path).values
    row = (
        keys_row({key: v for key, v in geometry.to_dict().items() if key in given})
        if guessed
        else geometry_row(geometry)
    )
    known = ("views", "vectors", "first_angle", "last_angle", "source_to_center", "axis_tilt")
    nearest = {key: value for key, value in geometry_row(geometry).items() if key in known}
    return {"kind": "geometry"} | row | (nearest if geometry.vectors else {})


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
