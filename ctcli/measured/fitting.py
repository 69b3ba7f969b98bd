"""Settling a measurement's geometry, from its file, a geometry file and the flags."""

from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.base.textfile import Document, typed
from ctcli.flags.reading import Reading
from ctcli.geometry import Axis, Geometry, documents
from ctcli.geometry.angle_files import read_angles
from ctcli.io.measurement import Measurement

_GRID = ("image_size", "pixel_size")
_STACK = ("slice_count", "slice_spacing", "slice_offset")


def stated_views(source: documents.Source | None) -> int | None:
    """The number of views in a geometry file. A preset is a scanner, for any number of them."""
    if source is None or documents.is_preset(source):
        return None
    return views_in(documents.find(source).values)


def views_in(values: dict[str, Any]) -> int | None:
    """The number of views that some keys list or state."""
    listed = values.get("angles") or documents.free_views(values)
    return len(listed) if isinstance(listed, list) else whole_number(values.get("views"))


def is_grid_chosen(source: documents.Source | None, flags: dict[str, Any]) -> bool:
    """Whether the user may have set the image grid, by a flag or in a geometry file."""
    return any(map(flags.get, _GRID)) or not (source is None or documents.is_preset(source))


def listed_angles(how: Reading) -> list[float] | None:
    """The angles of --angles, in degrees."""
    return (
        read_angles(how.angles) if isinstance(how.angles, Path) else how.angles and list(how.angles)
    )


def known_keys(measurement: Measurement, how: Reading) -> Document:
    """What the file, its JSON, --geometry and --angles say. It has `views` only if that binds."""
    flags = how.overrides
    keys = _gathered(measurement, how.geometry, flags)
    if angles := listed_angles(how):
        keys.values = {k: v for k, v in keys.values.items() if k != "views"} | {"angles": angles}
    listed, views = keys.values.get("angles"), flags.get("views")
    if (free := documents.free_views(keys.values)) and views not in (None, len(free)):
        raise InputError(
            f"--views {views}: the geometry places {len(free)} views. Leave it out, or keep fewer "
            "views with --take-views."
        )
    if isinstance(listed, list) and views not in (None, len(listed), *measurement.data.shape):
        raise InputError(
            f"--views {views}: {len(listed)} angles are listed for {measurement.name}. Leave it "
            "out, or keep fewer views with --take-views."
        )
    documents.warn_of_lost_angles(keys, **flags)
    return keys


def overrides(keys: Document, how: Reading) -> dict[str, Any]:
    """The flags as keys. On a helix, --views may count the views in a turn."""
    flags, values = documents.per_turn(keys.values, how.overrides), keys.values
    arc, views = (typed(values.get(key)) for key in ("arc", "views"))
    if values.get("feed") and how.views and isinstance(arc, int | float) and how.arc is None:
        total = round(how.views * abs(arc) / 360)
        is_per_turn = views == total or (how.geometry and documents.is_preset(how.geometry))
        return flags | {"views": total} if is_per_turn else flags
    return flags


def _gathered(
    measurement: Measurement, source: documents.Source | None, flags: dict[str, Any]
) -> Document:
    described = measurement.description.geometry.to_dict() if measurement.description else None
    name, (_, *plane) = measurement.name, measurement.data.shape
    if source is not None:
        document = documents.find(source)
        if (
            documents.is_preset(source) or described
        ):  # a preset is a scanner, for any number of views
            document.values.pop("views", None)
        if described:
            _keep_grid(document, described, source)
            if "arc" in described and document.values.pop("views_per_turn", None):
                document.values["arc"] = described["arc"]
        stated = _not_outdated(measurement, document.values)
        own = (described or stated).get("angles")
        if own and not (document.values.get("angles") or documents.free_views(document.values)):
            document.values["angles"] = own
        # The lengths of one kind of beam mean nothing in another.
        beam = stated.get("beam")
        if beam is None or str(document.values.get("beam") or beam).lower() == beam:
            document.values = stated | document.values
        if measurement.ordered:
            document.values.setdefault("beam", "parallel")
        return document
    if described:
        return Document(f"{name}'s JSON", described)
    default = documents.find(documents.DEFAULT_PRESET)
    count = int(default.values["detector_count"])
    spaced = (
        flags.get("detector_spacing") and count not in plane and not flags.get("detector_count")
    )
    if measurement.stated or measurement.ordered or spaced:
        return Document(name, dict(measurement.stated))
    if count not in plane:
        raise InputError(
            f"{name}: there is no JSON beside it, and its {plane[1]} detectors are not the "
            f"default scanner's {count}. "
            "Pass --geometry with a preset (`ctcli presets`) or a YAML file, or "
            "--detector-spacing for a parallel beam."
        )
    warn(
        f"{name}: no JSON beside it and no --geometry, so it is read as the preset "
        f"{documents.DEFAULT_PRESET}."
    )
    del default.values["views"]
    return default


def _not_outdated(measurement: Measurement, values: dict[str, Any]) -> dict[str, Any]:
    """What a scan's file states, less what a geometry file describes in another way."""
    stated, outdated = measurement.stated, set[str]()
    if documents.free_views(values):
        outdated = {*documents.STATED_BY_VECTORS, "views", "vectors", "shifts", "spot_shifts"}
        # RTK's file has no elements, and leaves their size and their place to the projections.
        if documents.has_unit_steps(values) and measurement.panel:
            stated = stated | measurement.panel
            outdated -= {"shifts"}
        elif not documents.has_unit_steps(values):
            outdated |= {"detector_spacing", "row_spacing"}
    elif "vectors" in stated and values.keys() & set(documents.STATED_BY_VECTORS):
        outdated = {"vectors"}
    return {key: value for key, value in stated.items() if key not in outdated}


def _agree(first: Any, second: Any) -> bool:
    """Whether two values of a key are equal, as 4, "4.0" and [4, 4] are."""
    try:
        return np.allclose(np.asarray(first, float), np.asarray(second, float))
    except (TypeError, ValueError):
        return str(first) == str(second)


def _keep_grid(document: Document, described: dict[str, Any], source: documents.Source) -> None:
    """Take the grid from the JSON, since `simulate` took it from its input and not from a file."""
    cone = documents.is_volume(document.values)
    keys = [key for key in (*_GRID, *_STACK * cone) if key in described]
    stated = {key: document.values[key] for key in keys if document.values.get(key)}
    document.values |= {key: described[key] for key in keys}
    if not documents.is_preset(source) and not all(_agree(described[k], stated[k]) for k in stated):
        warn(
            f"the image grid is the sinogram's own, not that of {document.name}. --size and "
            "--pixel-size change it, and --slices takes a part."
        )


def geometry_of(
    name: str,
    shape: tuple[int, int, int],
    keys: Document,
    flags: dict[str, Any],
    binning: int | None,
) -> Geometry:
    """The geometry of data that are laid out. A grid that is left out suits the binned detector."""
    slices, rows, columns = shape
    if binning and columns // binning < 2:
        raise InputError(f"--bin {binning}: {name} has only {columns} detector columns.")
    values = {"views": rows, "detector_count": columns} | {
        k: v for k, v in keys.values.items() if v is not None
    }
    if keys.name == name:
        values = {"beam": "parallel"} | values
        values = values if "vectors" in values else {"detector_spacing": 1.0} | values
    cone = documents.is_volume(values)
    if cone:
        values.setdefault("detector_rows", slices)
    document = Document(keys.name, values, keys.lines)
    size, pixel = flags.get("image_size"), flags.get("pixel_size")
    if pixel is not None and not 0 < pixel < np.inf:
        raise InputError(f"--pixel-size {pixel:g}: pixel_size must be a length above 0, in mm.")
    geometry = Geometry.from_document(
        document,
        **(
            flags | {"image_size": None, "pixel_size": None} if bool(size) != bool(pixel) else flags
        ),
    )
    if binning and not (size or pixel or values.keys() & set(_GRID)):
        size = columns // binning
    if bool(size) != bool(pixel):  # one of the two alone keeps the field of view
        sides, sizes = np.array(geometry.image_size), np.array(geometry.pixel_size)
        wanted = np.round(sides * size / sides.max() if size else sides * sizes / pixel).clip(min=1)
        grid = wanted.tolist(), pixel or (sizes * sides / wanted).tolist()
        if cone and not values.keys() & {*_GRID, *_STACK}:  # the slices follow the pixels
            keyed = dict(zip(_GRID, grid, strict=True))
            return Geometry.from_document(document, **flags | keyed)
        geometry = geometry.regridded(*grid)
    return geometry


def as_volume(geometry: Geometry, rows: int, binning: int | None, name: str) -> Geometry:
    """A stack of parallel slices as one volume, so that its views can shift along the axis too."""
    if geometry.detector_rows:
        return geometry
    if geometry.beam != "parallel":
        raise InputError(
            f"{name}: --align needs a cone beam or a parallel beam, and this is a stack of fans."
        )
    height, spacing = min(binning or 1, rows), geometry.detector_spacing
    slices = Axis(rows, spacing).binned(height)
    return geometry.replace(
        detector_rows=rows,
        slice_count=slices.count,
        slice_spacing=slices.spacing,
        slice_offset=slices.offset,
    )


def whole_number(value: Any) -> int | None:
    """A value that is no whole number is left for the geometry's own check to name."""
    try:
        return int(float(value)) if float(value) >= 1 and float(value).is_integer() else None
    except (TypeError, ValueError):
        return None


def say_assumptions(name: str, stated: set[str], geometry: Geometry, centred: bool) -> None:
    """Name each part of the geometry that neither the files nor the flags gave.

    The verdict checks the arc and the centre. It cannot check the rest, so that is a warning.
    """
    if geometry.vectors:
        return
    assumptions = {
        "a parallel beam (--geometry)": "beam" in stated,
        "elements of 1 mm (--detector-spacing)": "detector_spacing" in stated,
        f"views evenly spread over {geometry.arc:g} degrees (--arc)": stated
        & {"arc", "angles", "views_per_turn"},
        "a rotation axis in the detector's middle (--center)": centred
        or "detector_offset" in stated,
    }
    if assumed := [text for text, is_stated in assumptions.items() if not is_stated]:
        tell = progress.say if stated >= {"beam", "detector_spacing"} else warn
        tell(f"{name}: where nothing states otherwise, ctcli assumes {', '.join(assumed)}.")
