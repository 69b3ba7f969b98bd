"""A file with an angle a view, as people, programs and spreadsheets save it."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, reading, warn
from ctcli.base.textfile import read_text

_COMMENT = re.compile(r"#|//|^\s*[%!]")
_NUMBER = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(?:°|deg(?:rees?)?|(rad)(?:ians?)?)?",
    re.IGNORECASE,
)
_SPACED_UNIT = re.compile(r" +(?=[°(\[]|(?:deg(?:rees?)?|rad(?:ians?)?)\b)", re.IGNORECASE)
_ANGLE = re.compile(r"angle|theta|tilt|winkel|°|(?<![a-z])(deg|rad|rot|phi)", re.IGNORECASE)
_INDEX = re.compile(r"index|view|frame|n[or]?\.?", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_DEGREES = re.compile(r"°|(?<![a-z])(deg(rees?)?|grad)(?![a-z])", re.IGNORECASE)
_WIDEST_IN_RADIANS = 7


@dataclass(frozen=True)
class _Row:
    line: int
    text: str
    cells: list[str]

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold numbers."""
        return tuple(n for n, cell in enumerate(self.cells) if _NUMBER.fullmatch(cell))


def read_angles(path: Path) -> list[float]:
    """The angles in a text, CSV, .tlt or .npy file, in degrees."""
    ending = path.suffix.lower()
    with reading(path, "angle"):
        values, label = (_from_array(path), "") if ending == ".npy" else _from_text(path)
    if not 0 < len(values) <= limits.VIEWS:
        raise InputError(
            f"{path}: it holds {len(values)} angles. Give one a view, up to {limits.VIEWS}."
        )
    if not all(abs(value) < 1e9 for value in values):
        raise InputError(f"{path}: some of its angles are not finite, or are huge. Correct them.")
    span, radians = max(values) - min(values), bool(_RADIANS.search(label))
    if len(values) > 2 and span == 0:
        raise InputError(f"{path}: every angle is {values[0]:g}. Give each view's own angle.")
    is_stated = radians or _DEGREES.search(label) or ending.endswith("tlt")
    if not is_stated and len(values) > 2 and span < _WIDEST_IN_RADIANS:
        warn(
            f"{path}: its angles span under {_WIDEST_IN_RADIANS} and state no unit, so they are "
            "read as radians. A first line of `degrees` or `radians` in a text file states it."
        )
        radians = True
    return [math.degrees(value) for value in values] if radians else values


def mapped_array(path: Path) -> np.ndarray:
    """The array in a .npy file, which stays on the disk."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise InputError(
            f"{path}: it holds pickled objects, which ctcli never opens. Save the numbers with "
            "numpy.save(name, numpy.asarray(numbers, float))."
        ) from None


def _from_array(path: Path) -> list[float]:
    array = mapped_array(path)
    if array.dtype.kind not in "fiu" or not array.size == max(array.shape or [1]) <= limits.VIEWS:
        raise InputError(
            f"{path}: it holds {array.dtype.name} values of shape {array.shape}. Save one real "
            f"number a view, up to {limits.VIEWS}."
        )
    return [float(value) for value in array.ravel()]


def _from_text(path: Path) -> tuple[list[float], str]:
    """The numbers, and the text that may name their unit."""
    # In a legacy code page, a degree sign is a byte that is not UTF-8.
    text = re.sub(r"º|(?<![^\W\d])\ufffd(?!\w)", "°", read_text(path).replace("\u2013", "-"))
    if "\0" in text:
        raise InputError(f"{path}: it is not text. Save the angles as text, CSV or .npy.")
    if re.fullmatch(r"\s*\[[^\[\]]*\]\s*", text):  # a list from Python, JSON or MATLAB
        text = " ".join(text.strip()[1:-1].split())
    parts = [[*_COMMENT.split(line, maxsplit=1), ""] for line in text.splitlines()]
    lines = {n: part[0] for n, part in enumerate(parts, 1) if re.search(r"\w", part[0])}
    if len(lines) > 2 * limits.VIEWS:
        raise InputError(f"{path}: it has {len(lines)} lines, past the limit of {limits.VIEWS}.")
    separator = _separator(path, lines)
    rows = [_Row(n, line.strip(), _cells(line, separator)) for n, line in lines.items()]
    body = _body(path, rows)
    # The header is the last line above the numbers, even if it is a comment.
    above = (part[0].strip() or part[1].strip() for part in reversed(parts[: body[0].line - 1]))
    header = next((line for line in above if re.search(r"[^\W\d]|°", line)), "")
    names = _cells(header, separator)
    if len(body) == 1:
        cells, label = [body[0].cells[n] for n in body[0].numeric], f"{header} {body[0].text}"
    else:
        is_aligned = len(names) > max(body[0].numeric) and len(body[0].cells) > 1
        column = _column(path, body, names if is_aligned else [])
        cells = [row.cells[column] for row in body]
        label = f"{names[column] if is_aligned else header} {' '.join(cells[:2])}"
    return list(map(_number, cells)), label


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.split(r":?\s+", _SPACED_UNIT.sub("", line.strip()))
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("\"'").rstrip(":") for cell in cells]


def _number(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else math.nan


def _separator(path: Path, lines: dict[int, str]) -> str:
    """What separates the columns. A space stands for any white space."""
    numbered = [line for line in lines.values() if re.search(r"\d", line)]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip() for line in numbered) > len(numbered):
            return mark
    if 2 * sum(line.rstrip().endswith(";") for line in numbered) > len(numbered):
        return ";"
    plain = {n: line.strip() for n, line in lines.items() if re.fullmatch(r"[-+\d\s,°]+", line)}
    commas = {n: line for n, line in plain.items() if "," in line}
    words = [word for line in commas.values() for word in line.split()]
    if not commas or any("." in line for line in numbered[-2:]):
        return "," if any("," in line for line in numbered[-2:]) else " "
    if len(plain) == 1 and re.search(r", .*\d,\d|\d,\d.*, ", " ".join(words)):  # as in 0, 7,5, 15
        raise _ambiguous_comma(path, *commas.popitem())
    if not all(map(_NUMBER.fullmatch, words)) or any(word.endswith(",") for word in words):
        return ","
    if len(commas) < len(plain) or len(words) > len(commas):
        return " "
    # Every line is like 7,5. That is one angle, or an index and an angle.
    header = lines.get(max(filter(min(commas).__gt__, lines), default=0), "")
    if _ANGLE.search(header):
        return "," if "," in header else " "
    whole, fraction = np.array([word.rstrip("°").split(",") for word in words], dtype=float).T
    if is_counter(whole) and _is_even(fraction) and len(words) > 10:
        return ","
    is_padded = any(re.search(r",0\d", word) for word in words)
    if is_padded or not fraction.any() or (np.ptp(fraction) and not is_counter(whole)):
        return " "
    raise _ambiguous_comma(path, *next(iter(commas.items())))


def _ambiguous_comma(path: Path, line: int, text: str) -> InputError:
    return InputError(
        f"{path}, line {line}: the comma in '{text[:40]}' may be a decimal comma or may separate "
        "two numbers. Write decimals with a point, or name the columns in a first line."
    )


def is_counter(values: np.ndarray) -> bool:
    """Whether a column counts its lines, from 0 or from 1."""
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and np.ptp(steps) == 0)


def _body(path: Path, rows: list[_Row]) -> list[_Row]:
    """The rows of numbers, below any title and header. They must all be alike."""
    layouts = [row.numeric for row in rows]
    counts = Counter(filter(None, layouts))
    if not counts:
        raise InputError(f"{path}: it holds no numbers. Write one angle a line, in degrees.")
    usual = max(counts, key=lambda layout: (counts[layout], len(layout)))
    first = layouts.index(usual)
    for index, (row, layout) in enumerate(zip(rows, layouts, strict=True)):
        is_view = len(row.cells) == len(rows[first].cells) > 1 and re.search(r"\d", row.cells[0])
        is_title = index < first and not is_view and re.search(r"[^\W\d]", row.text)
        if layout != usual and not is_title:
            raise InputError(
                f"{path}, line {row.line}: '{row.text[:40]}' does not hold numbers as line "
                f"{rows[first].line} does. Write one angle a line, and start a comment with #."
            )
    return rows[first:]


def _column(path: Path, body: list[_Row], names: list[str]) -> int:
    """The column that is named as the angle, or else the only one that is no index or constant."""
    values = {n: np.array([_number(row.cells[n]) for row in body]) for n in body[0].numeric}
    named = [n for n, name in enumerate(names) if _ANGLE.search(name)]
    columns = [n for n in values if n in named] or list(values)
    is_index = names and _INDEX.fullmatch(names[columns[-1]]) and is_counter(values[columns[-1]])
    if is_index or (named and not values.keys() & named and len(names) == len(body[0].cells)):
        raise InputError(
            f"{path}, line {body[0].line}: '{body[0].text[:40]}' has no number in a column of "
            "angles. Add them."
        )
    columns = [n for n in columns if (values[n] != values[n][0]).any()] or columns[:1]
    if len(columns) == 2 and is_counter(values[columns[0]]):
        del columns[0]
    if len(columns) > 1:
        raise InputError(
            f"{path}, line {body[0].line}: several numbers in '{body[0].text[:40]}' could be the "
            "angle. Keep one column, or name only that one `angle` in a first line."
        )
    return columns[0]
