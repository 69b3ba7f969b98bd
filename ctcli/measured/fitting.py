"""Settling a measurement's geometry, and which of its axes is which."""

import tempfile
import weakref
from typing import Any

import numpy as np

from ctcli import geometry as geometries
from ctcli.errors import InputError, warn
from ctcli.geometry import DEFAULT_PRESET, Geometry
from ctcli.io.measurement import Measurement, Stack, Values
from ctcli.textfile import Document

_GRID = ("image_size", "pixel_size")


def known_keys(measurement: Measurement, source: str | None) -> Document:
    """What the file, its JSON and --geometry say. It has `views` only where that is binding."""
    described = measurement.description.geometry.to_dict() if measurement.description else None
    name, (_, *plane) = measurement.name, measurement.data.shape
    if source is not None:
        document = geometries.find(source)
        if (
            geometries.is_preset(source) or described
        ):  # a preset is a scanner, for any number of views
            document.values.pop("views", None)
        if described:
            _keep_grid(document, described, source)
        if "angles" in measurement.stated and not document.values.get("angles"):
            document.values["angles"] = measurement.stated["angles"]
        for key, value in measurement.stated.items():
            document.values.setdefault(key, value)
        return document
    if described:
        return Document(f"{name}'s JSON", described)
    if measurement.stated:
        return Document(name, {"beam": "parallel", **measurement.stated})
    default = geometries.find(DEFAULT_PRESET)
    count = int(default.values["detector_count"])
    if count not in plane:
        raise InputError(
            f"{name}: there is no JSON beside it, and its {plane[1]} detectors are not the "
            f"default scanner's {count}. "
            "Pass --geometry with a preset (`ctcli presets`) or a YAML file."
        )
    warn(
        f"{name}: no JSON beside it and no --geometry, so it is read as the preset "
        f"{DEFAULT_PRESET}."
    )
    del default.values["views"]
    return default


def _keep_grid(document: Document, described: dict[str, Any], source: str) -> None:
    """`simulate` took the grid from its input, whatever the geometry said, so the JSON
    knows best.
    """
    stated = {key: document.values[key] for key in _GRID if document.values.get(key)}
    document.values |= {key: described[key] for key in _GRID}
    if not geometries.is_preset(source) and any(
        str(described[key]) != str(stated[key]) for key in stated
    ):
        warn(
            f"the image grid is the sinogram's own, not that of {source}. --size and --pixel-size "
            "change it."
        )


def fit(
    measurement: Measurement, keys: Document, flags: dict[str, Any], projections: bool
) -> tuple[Geometry, Stack, bool]:
    """The geometry, the data as (slices, views, detectors), and whether it was kept a
    projection a plane.
    """
    given = {
        key: value
        for key, value in (keys.values | {k: v for k, v in flags.items() if v is not None}).items()
        if value is not None
    }
    data, name = measurement.data, measurement.name
    count = _whole(given.get("detector_count"))
    views = (
        len(given["angles"])
        if isinstance(given.get("angles"), list)
        else _whole(given.get("views"))
    )
    slices, rows, columns = data.shape
    turned = False
    if not measurement.ordered:
        turned = projections or (
            slices > 1 and slices == views != rows and count in (None, columns) and views != columns
        )
        if turned:
            data = by_rows(data, name, measurement.streamed)
        elif (rows, columns) != (views or rows, count or columns) and (columns, rows) == (
            views or columns,
            count or rows,
        ):
            warn(f"{name}: the array is laid out as (detectors, views), so it is transposed.")
            data = Stack((slices, columns, rows), lambda index: measurement.data.read(index).T)
        elif rows == columns and measurement.description is None:
            warn(
                f"{name}: the array is square, so its shape cannot show its layout. It is read as "
                "(views, detectors)."
            )
    _, rows, columns = data.shape
    if (rows, columns) != (views or rows, count or columns):
        raise InputError(
            f"{name}: its shape is {measurement.data.shape}, and {keys.name} has "
            f"{views or 'any number of'} views of "
            f"{count or 'any number of'} detectors. Save it as (slices, views, detectors), not "
            "(detectors, views), or correct the geometry."
        )
    values = {"views": rows, "detector_count": columns} | {
        k: v for k, v in keys.values.items() if v is not None
    }
    if "detector_spacing" not in given and keys.name == name:
        warn(
            f"{name} states no scanner: it is read as a parallel beam with elements of 1 mm. "
            "--geometry or --detector-spacing sets it."
        )
        values["detector_spacing"] = 1.0
    document = Document(keys.name, values, keys.lines)
    size, pixel = flags.get("image_size"), flags.get("pixel_size")
    if pixel is not None and not 0 < pixel < np.inf:
        raise InputError(f"--pixel-size {pixel:g}: pixel_size must be a length above 0, in mm.")
    geometry = geometries.from_document(
        document,
        **(
            flags | {"image_size": None, "pixel_size": None} if bool(size) != bool(pixel) else flags
        ),
    )
    if bool(size) != bool(pixel):  # one of the two alone keeps the field of view
        shape, sizes = np.array(geometry.image_size), np.array(geometry.pixel_size)
        wanted = np.round(shape * size / shape.max() if size else shape * sizes / pixel).clip(min=1)
        geometry = geometry.replace(
            image_size=wanted.tolist(), pixel_size=pixel or (sizes * shape / wanted).tolist()
        )
    return geometry, data, turned


def _whole(value: Any) -> int | None:
    """A value that is no whole number is left for the geometry's own check to name."""
    try:
        return int(float(value)) if float(value) >= 1 and float(value).is_integer() else None
    except (TypeError, ValueError):
        return None


def by_rows(projections: Stack, name: str, streamed: bool = False) -> Stack:
    """(views, rows, detectors) to (rows, views, detectors), through a temporary file."""
    if streamed:
        raise InputError(
            f"{name}: a stack of projections cannot flow slice by slice. Name the file instead."
        )
    views, rows, count = projections.shape
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    for view in range(views):
        spool.write(projections.read(view).astype(np.float32).tobytes())
    spool.flush()

    def read(index: int) -> Values:
        return np.array(np.memmap(spool, np.float32, "r", shape=projections.shape)[:, index])

    weakref.finalize(read, spool.close)
    return Stack((rows, views, count), read)
