"""The folders of the FleX-ray laboratory's scanner, and of the Walnut collection that it made."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.base.textfile import Document
from ctcli.geometry import Geometry
from ctcli.geometry.table_files import read_table
from ctcli.geometry.turning import Turn
from ctcli.imaging.volume import spread_indices
from ctcli.io.folders import suffix, without
from ctcli.io.measurement import Stack, Values
from ctcli.io.scanners.description import Sections, files_of
from ctcli.io.scanners.source import Source

VECTORS = ".geom"
# Each file of settings has its separator, the section to read, and its voxel size's unit in mm.
SETTINGS = {
    "scan settings.txt": (":", None, 1e-3),
    "data settings xre.txt": ("=", "ct-parametersin", 1.0),
}
_FRAME = re.compile(r"(scan|io|di)_?(\d+)\.tiff?", re.IGNORECASE)
_WALNUT = (768, 972)  # the shape of the Walnut collection's stored frames
_TURNED = "its frames are stored on their side, so they are turned by 90 degrees clockwise."
_CLEARLY = 2.0  # the ratio of two variances that tells which way the axis runs


def _frames(files: list[Path], kind: str) -> dict[Path, int]:
    matches = ((file, _FRAME.fullmatch(file.name)) for file in files)
    return {file: int(match[2]) for file, match in matches if match and match[1].lower() == kind}


def _descriptions(files: list[Path]) -> list[Path]:
    """The files that state the geometry, the best first."""
    vectors = [file for file in files if suffix(file) == VECTORS]
    corrected = [file for file in vectors if "corrected" in file.name.lower().replace("unc", "")]
    return corrected or vectors or [f for f in files if f.name.lower() in SETTINGS][-1:]


def is_among(files: list[Path]) -> bool:
    """Whether a folder's files are laid out as FleX-ray's."""
    return bool(_frames(files, "scan") and (_frames(files, "io") or _descriptions(files)))


def describe(path: Path, fields: tuple[Path, ...] = ()) -> Source:
    """Describe a folder, or the folder of a file of vectors or settings by that file."""
    from ctcli.io.readers import tiff

    def stack(part: dict[Path, int]) -> Stack | None:
        return tiff.read_all(list(part)) if part else None

    files = files_of(path if path.is_dir() else path.parent)
    described = _descriptions(files) if path.is_dir() else [path]
    if len(described) > 1:
        names = ", ".join(file.name for file in described[:5])
        raise InputError(f"{path}: it holds several files of vectors ({names}). Pass one.")
    _check_numbers(path, _frames(files, "scan"))
    if not (frames := stack(_frames(without(files, fields), "scan"))):
        raise InputError(f"{path}: there are no projections named scan_ and a number. Copy them.")
    flat, dark = stack(_frames(files, "io")), stack(_frames(files, "di"))
    found = Source(path, "FleX-ray", {"beam": "cone"}, frames, True, flat, dark, unsure=True)
    if not described:
        return found
    upright = _is_axis_upright(frames)
    if suffix(described[0]) == VECTORS:
        return _with_vectors(found, described[0], upright)
    found = replace(found, keys=_settings(described[0], frames.shape[0]))
    return replace(found, convert=_turned, remark=_TURNED) if upright is False else found


def _check_numbers(path: Path, numbered: dict[Path, int]) -> None:
    numbers = set(numbered.values())
    for file, number in numbered.items():
        if number + 1 not in numbers and number < max(numbers):
            raise InputError(
                f"{path}: the projection after {file.name} is missing. Copy it with the scan."
            )


def _turned(frame: Values) -> Values:
    """A frame of the panel in its portrait position, turned clockwise so that it stands upright."""
    return frame[::-1].T


def _with_vectors(found: Source, file: Path, upright: bool | None) -> Source:
    vectors, (views, rows, columns) = read_table(file, "vectors"), found.frames.shape
    if len(vectors) != views:
        raise InputError(
            f"{file}: it describes {len(vectors)} views, and there are {views} projections named "
            "scan_ and a number. Put them all beside it."
        )
    runs_down_the_columns = bool(abs(vectors[0, 8]) <= abs(vectors[0, 11]))
    turned = upright is not None and upright != runs_down_the_columns
    if (rows, columns) == _WALNUT and (turned or upright is None):
        # The collection's own scripts pair its first vector with its last file.
        turned, vectors = True, vectors[::-1]
    rows, columns = (columns, rows) if turned else (rows, columns)
    keys = {"beam": "cone", "detector_count": columns, "detector_rows": rows, "image_size": 1}
    stated = Geometry.from_document(
        Document(str(file), keys | {"vectors": vectors, "slice_count": 1, "pixel_size": 1e-3})
    )
    turn = Turn.upright(stated)

    def convert(frame: Values) -> Values:
        frame = _turned(frame) if turned else frame
        frame = frame.T if turn.swapped else frame
        return frame[:: -1 if turn.rows else 1, :: -1 if turn.columns else 1]

    doubt = (
        "its projections do not show which way the axis runs, so they are taken as they are "
        "stored. If they lie on their side, pass --rotate-frames 270."
    )
    return replace(
        found,
        remark=_TURNED * turned,
        keys={"beam": "cone", "vectors": turn.geometry(stated).view_vectors().round(9).tolist()},
        convert=convert,
        unsure=False,
        cautions=(doubt,) * (upright is None and not turned),
    )


def _is_axis_upright(frames: Stack) -> bool | None:
    """Whether the rotation axis runs down the stored frames, or None if they do not show it.

    No file says so. Matter moves across the axis as the sample turns, and hardly along it, so the
    sums across the axis stay the same from view to view, while those along it change.
    """
    down, across = [], []
    for view in spread_indices(frames.shape[0], 9).tolist():
        counts = np.nan_to_num(np.asarray(frames.read(view), np.float64))
        plane = np.log(counts.clip(max(counts.max() / 100, 1e-30)))
        down.append(plane.mean(axis=1) - plane.mean())
        across.append(plane.mean(axis=0) - plane.mean())
    # Noise alone adds the same to both of these, whatever the frames' shape.
    by_row, by_column = (np.var(one, axis=0).mean() / len(one[0]) for one in (down, across))
    if max(by_row, by_column) <= _CLEARLY * min(by_row, by_column):
        return None
    return bool(by_row < by_column)


def _settings(path: Path, views: int) -> dict[str, Any]:
    """The geometry in a file of settings. Its last angle is the last projection's."""
    separator, section, unit = SETTINGS[path.name.lower()]
    file = Sections.read(path, separator)
    file = replace(file, values={k: v.partition(" ")[0] for k, v in file.values.items()})
    section = section if section in file.sections else None
    source, detector = file.positive("SOD", section), file.positive("SDD", section)
    stated = file.number("# projections", default=views)
    if views not in (stated, stated + 1):  # a last projection repeats the first, counted or not
        raise InputError(
            f"{path}: it describes {stated:g} projections, and there are {views} named scan_ and a "
            "number. Put them all beside it."
        )
    pixel = file.number("Binned pixel size", section, file.number("Pixel size", section, 0))
    seen = file.number("Voxel size", section, 0) * unit * detector / source
    # The voxel size follows every kind of binning, which the stated pixel size may leave out.
    spacing = seen if pixel <= 0 or 1.5 < seen / pixel < 5 else pixel
    ends = file.number("Start angle", section, 0), file.number("Last angle", section, 360)
    keys = {"beam": "cone", "source_to_center": source, "source_to_detector": detector}
    keys["angles"] = np.linspace(*ends, views).tolist()
    return keys | ({"detector_spacing": spacing} if spacing > 0 else {})
