"""The folders of R²-Gaussian's data sets: meta_data.json, and a .npy for each projection."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.base.textfile import parse_json, read_text
from ctcli.io.readers import npy
from ctcli.io.scanners.source import Source, spacings
from ctcli.io.stacks import joined

NAME = "meta_data.json"


def wrote(file: Path) -> bool:
    """Whether a file of this name is R²-Gaussian's, even if it was cut short."""
    try:
        return '"proj_train"' in read_text(file) or (file.parent / "proj_train").is_dir()
    except InputError:
        return (file.parent / "proj_train").is_dir()


def describe(path: Path, fields: tuple[Path, ...] = ()) -> Source:
    """Describe a folder's training views. They are line integrals, whose first row is the top."""
    file = path / NAME if path.is_dir() else path
    if fields:
        raise InputError(f"{path}: it holds line integrals. Leave out --flat and --dark.")
    values = parse_json(read_text(file), file).values
    scanner, views = values.get("scanner"), values.get("proj_train")
    if not (isinstance(scanner, dict) and isinstance(views, list) and views):
        raise _malformed(file, "scanner and proj_train", "the geometry and the list of views")
    if not all(isinstance(view, dict) and isinstance(view.get("file_path"), str) for view in views):
        raise _malformed(file, "each view's file_path", "a path")
    rows, columns = map(int, _numbers(file, scanner, "nDetector", 2))
    limits.check_sinogram(file, rows, len(views), columns)
    angles = [math.degrees(*_numbers(file, view, "angle", 1, signed=True)) for view in views]
    paths = [file.parent / view["file_path"].replace("\\", "/") for view in views]
    arrays = [npy.read(each).stack for each in paths]
    for each, array in zip(paths, arrays, strict=True):
        if array.shape != (1, rows, columns):
            raise InputError(
                f"{each}: its shape is {array.shape[array.shape[0] == 1 :]}, and {NAME} "
                f"describes projections of {(rows, columns)}. Use the file written with it."
            )
    frames = joined(list(zip(paths, arrays, strict=True)))
    keys = _keys(file, scanner) | {"angles": np.round(angles, 8).tolist()}
    return Source(path, "R2-Gaussian", keys, frames, False, convert=np.flipud)


def _malformed(file: Path, key: str, wanted: str) -> InputError:
    return InputError(f"{file}: {key} should be {wanted}, as R2-Gaussian writes it. Correct it.")


def _numbers(
    file: Path, values: dict[str, Any], key: str, count: int, signed: bool = False
) -> list[float]:
    given = values.get(key)
    given = given if isinstance(given, list) else [given]
    least = -1e9 if signed else 1e-9
    if len(given) != count or not all(type(n) in (int, float) and least < n < 1e9 for n in given):
        wanted = "a number" if count == 1 else f"{count} numbers"
        raise _malformed(file, key, wanted + " above 0" * (not signed))
    return [float(number) for number in given]


def _keys(file: Path, scanner: dict[str, Any]) -> dict[str, Any]:
    """The keys of TIGRE's geometry. Sizes are (rows, columns), and offsets the other way round."""
    scanner = {"offDetector": [0, 0], "offOrigin": [0, 0, 0]} | scanner

    def cell(part: str, axes: int) -> list[float]:
        if f"s{part}" not in scanner and f"d{part}" in scanner:
            return _numbers(file, scanner, f"d{part}", axes)
        sizes, counts = (_numbers(file, scanner, f"{key}{part}", axes) for key in "sn")
        return [size / count for size, count in zip(sizes, counts, strict=True)]

    if (mode := scanner.get("mode")) not in ("cone", "parallel"):
        raise _malformed(file, "mode", "cone or parallel")
    height, width = cell("Detector", 2)
    sideways, upward = _numbers(file, scanner, "offDetector", 2, signed=True)
    keys = {"beam": mode, "detector_spacing": width, "detector_offset": 0 - sideways / width}
    if mode == "cone":
        keys |= spacings(height, width) | {"row_offset": 0 - upward / height}
        (keys["source_to_center"],) = _numbers(file, scanner, "DSO", 1)
        (keys["source_to_detector"],) = _numbers(file, scanner, "DSD", 1)
    if "nVoxel" not in scanner or any(_numbers(file, scanner, "offOrigin", 3, signed=True)):
        return keys  # ctcli's grid is centred on the axis
    (*size, slices), (*pixel, thickness) = _numbers(file, scanner, "nVoxel", 3), cell("Voxel", 3)
    keys |= {"image_size": [int(n) for n in size], "pixel_size": pixel}
    if mode == "cone":
        keys["slice_count"] = int(slices)
        keys |= {} if pixel == [thickness] * 2 else {"slice_spacing": thickness}
    return keys
