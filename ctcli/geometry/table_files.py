"""Files with a line of numbers for each view: vectors, matrices and shifts."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, reading
from ctcli.base.textfile import read_text
from ctcli.geometry.angle_files import is_counter, mapped_array
from ctcli.geometry.axes import Floats
from ctcli.geometry.rtk import read_rtk
from ctcli.geometry.vectors import refuse_view

# Each key's numbers in a view, and what they are.
TABLES = {
    "vectors": (12, "the source, the detector's middle, a column's step and a row's step"),
    "matrices": (12, "a matrix of 3 rows and 4 columns"),
    "shifts": (2, "a shift in columns and one in rows"),
    "spot_shifts": (3, "a shift along the columns, one upward and one outward"),
    "heights": (1, "a height"),
}
_COMMENT = re.compile(r"#|//|^\s*[%!]")
_ROWS_FIRST = r"(?i).*row.*|d?[yv]", r"(?i).*col.*|d?[xu]"  # the names in a header of shifts
_BRACKETS = str.maketrans("[]()\"'\u2212", "      -")


def checked(value: Any, key: str) -> Floats:
    """A key's list, array or file as finite numbers, with a line for each view."""
    if isinstance(value, str | PathLike):
        value = read_table(Path(value), key)
    try:
        values: Floats = np.array(value.tolist() if hasattr(value, "tolist") else value, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{key} must be a file, or lists of numbers that are equally long."
        ) from None
    try:
        values = _shaped(values, key)
    except ValueError as error:
        raise InputError(f"{key}: {error}.") from None
    if not 0 < len(values) <= limits.VIEWS:
        raise InputError(f"{key} has {len(values)} lines. Give one a view, up to {limits.VIEWS}.")
    wild = ~(np.abs(values) < (1e100 if key == "matrices" else 1e7)).all(axis=1)
    refuse_view(wild, f"has {key} that are not finite, or are huge. Correct them")
    return values[:, 0] if key == "heights" else values


def _shaped(values: Floats, key: str) -> Floats:
    """A key's numbers as (views, numbers a view), or a ValueError that says what is wrong."""
    width, meaning = TABLES[key]
    shape = values.shape
    # A matrix may take three lines, and a vector one.
    line = {"matrices": 4, "vectors": 3}.get(key)
    if values.ndim == 2 and shape[1] == line and values.size % width == 0:
        return values.reshape(-1, width)
    if values.ndim == 3 and shape[1:] == (width // (line or 1), line):
        return values.reshape(-1, width)
    if values.ndim == 2 and shape[1] == width + 1 and shape[0] > 2 and is_counter(values[:, 0]):
        return values[:, 1:]
    if (values.ndim == 2 and shape[1] == width) or (values.ndim == 1 and width in (1, *shape)):
        return values.reshape(-1, width)
    found = " x ".join(map(str, shape)) or "1"
    raise ValueError(f"it has {found} numbers, and needs a line of {width} a view: {meaning}")


def read_table(path: Path, key: str) -> Floats:
    """A key's numbers from a text, CSV or .npy file, as (views, numbers a view)."""
    if path.suffix.lower() == ".xml" and key == "vectors":
        return np.array(read_rtk(path)[key])
    with reading(path, key):
        values = _from_array(path) if path.suffix.lower() == ".npy" else _from_text(path)
    try:
        return _shaped(values, key)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None


def _from_array(path: Path) -> Floats:
    array = mapped_array(path)
    if array.dtype.kind not in "fiu" or array.size > 13 * limits.VIEWS:
        raise InputError(
            f"{path}: it holds {array.dtype.name} values of shape {array.shape}. Save real "
            f"numbers, for up to {limits.VIEWS} views."
        )
    return np.array(array, np.float64)


def _from_text(path: Path) -> Floats:
    if "\0" in (text := read_text(path)):
        raise InputError(f"{path}: it is not text. Save the numbers as text, CSV or .npy.")
    text = re.sub(r"\]\s*,?\s*\[", "\n", text)  # a nested list from Python or JSON
    rows: list[list[float]] = []
    header: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = re.sub(r"\(([\d.]+)\)", r"-\1", line)  # a spreadsheet's way to write a negative
        line = _COMMENT.split(line, maxsplit=1)[0].translate(_BRACKETS).strip(" \t;,")
        # Where something else separates the numbers, a comma between digits is a decimal one.
        if "." not in line and re.search(r"\d[ \t]*[;\t ][ \t]*[-+]?\d", line):
            line = re.sub(r"(?<=\d),(?=\d)", ".", line)
        if not (words := re.findall(r"[^\s,;|]+", line)):
            continue
        try:
            row = [float(word) for word in words]
        except ValueError:
            if not rows and not re.search(r"\d\.\d", line) and re.search(r"[^\W\d]", words[0]):
                header = words
                continue
            raise InputError(f"{path}, line {number}: '{line[:40]}' is not numbers.") from None
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: it has {len(row)} numbers, and the lines above have "
                f"{len(rows[0])}. Correct it."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{path}: it holds no numbers. Write a line for each view.")
    if len(header) == len(rows[0]) == 2 and all(map(re.fullmatch, _ROWS_FIRST, header)):
        rows = [row[::-1] for row in rows]
    return np.array(rows[0] if len(rows) == 1 else rows)
