"""The order of a folder's files, from the numbers in their names."""

import re
from pathlib import Path

import numpy as np

from ctcli.base.errors import InputError, warn

# A minus is a sign only after a separator: img-12 counts up, and img_-12.5 is an angle.
_NUMBER = re.compile(r"((?:(?<![^_ =])-)?\d+(?:\.\d+(?!\d|\.\d))?)")


def _parts(file: Path) -> list[str]:
    """A name's words and numbers in turn. An ending such as .001 is one of its numbers."""
    counter = f"_{file.suffix[1:]}" if file.suffix[1:].isdecimal() else ""
    return _NUMBER.split(file.stem.lower() + counter)


def pattern(file: Path) -> tuple[str, ...]:
    """A file's name without its numbers."""
    return tuple(_parts(file)[::2])


def in_order(files: list[Path]) -> list[Path]:
    """Sort files by the counter in their names, and not by another number such as an angle."""
    parts = {file: _parts(file) for file in files}
    files = sorted(files, key=lambda f: [float(p) if n % 2 else p for n, p in enumerate(parts[f])])
    if len(files) < 3 or len(set(map(pattern, files))) > 1:
        return files
    fields = np.array([parts[file][1::2] for file in files], dtype=np.float64).T
    distinct = [field for field in fields if len(np.unique(field)) == len(files)]
    whole = [field for field in distinct if (field == field.round()).all()]
    counters = [field for field in whole if np.ptp(field) < 1.5 * len(files)]
    orders = {tuple(np.argsort(field)) for field in counters or distinct}
    if len(orders) > 1:
        raise InputError(
            f"{files[0].parent}: the order of the files is ambiguous, because names such as "
            f"{files[1].name} hold several numbers that sort differently. Rename them with one "
            "counter."
        )
    if counters:
        _warn_of_gaps(files[0].parent, np.sort(counters[0]).astype(int))
    return [files[index] for index in orders.pop()] if orders else files


def _warn_of_gaps(folder: Path, numbers: np.ndarray) -> None:
    if len(missing := np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers)):
        shown = ", ".join(map(str, missing[:5])) + ", ..." * (len(missing) > 5)
        warn(
            f"{folder}: the files' numbers skip {shown}. The rest are taken as if none were "
            "missing."
        )
