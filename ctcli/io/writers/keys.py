"""Headers of `key = value` lines, which MetaImage and VGStudio have, and ctcli's keys in them."""

import os
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

from ctcli.base import limits
from ctcli.imaging.units import LABELS
from ctcli.io.layout import Layout

RECORD = "ctcli_record"
# ITK 5.4 refuses a whole file for a value of 32,768 characters, and older MetaIO reads only 500.
_WIDTH = 480
_UNUSED = "-"  # MetaIO takes the next line for the value of an empty one


def numbers(values: Iterable[float], separator: str = " ") -> str:
    """Numbers as a header's text."""
    return separator.join(f"{value + 0:.12g}" for value in values)


def of_values(layout: Layout) -> dict[str, str]:
    """The keys that say what the stored values mean."""
    scale = zip(("ctcli_slope", "ctcli_intercept"), map(repr, layout.scale), strict=True)
    return {"ctcli_units": LABELS[layout.units]} | (dict(scale) if layout.dtype else {})


def of_record(record: str, lines: int = 0) -> dict[str, str]:
    """The record, broken at spaces into `ctcli_record`, `ctcli_record_1` and so on.

    Given a number of `lines`, the keys take the same room for every record that fits in them.
    """
    parts = textwrap.wrap(record or "{}", _WIDTH, break_on_hyphens=False)
    if lines:
        assert len(parts) <= lines
        parts = [part.ljust(_WIDTH) for part in parts + [_UNUSED] * (lines - len(parts))]
    return {_record_key(index): part for index, part in enumerate(parts)}


def _record_key(index: int) -> str:
    return f"{RECORD}_{index}" if index else RECORD


def encoded(keys: dict[str, str]) -> bytes:
    """Keys as lines. A file's name among them keeps the bytes that the system has for it."""
    return os.fsencode("".join(f"{key} = {value}\n" for key, value in keys.items()))


def read(path: Path) -> dict[str, str]:
    """A header's keys, up to the one after which MetaImage has its voxels."""
    keys, left = {}, limits.TEXT_BYTES
    with path.open("rb") as file:
        while "ElementDataFile" not in keys and (line := file.readline(left)):
            left -= len(line)
            if found := re.fullmatch(rb"(\w+) = (.*)", line.rstrip()):
                keys[found[1].decode()] = os.fsdecode(found[2])
    return keys


def record(path: Path) -> str:
    """The record that ctcli left in a header, or an empty text."""
    keys = read(path)
    parts = (keys.get(_record_key(index), _UNUSED) for index in range(len(keys)))
    return " ".join(part for part in parts if part != _UNUSED)
