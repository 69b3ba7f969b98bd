"""Digests, by which the record of a run names its inputs without their paths."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.base.errors import InputError, reading

_MOST_ENTRIES = 20_000  # of a folder in which a file is looked for


class RowDigest:
    """The SHA-256 of some rows of a scan as float32, taken while they are read for other work."""

    def __init__(self, source: Callable[[int], NDArray[np.generic]], rows: range) -> None:
        self.source, self.rows = source, rows
        self._known: dict[int, bytes] = {}

    def read(self, index: int) -> NDArray[np.generic]:
        values = self.source(index)
        if index in self.rows and index not in self._known:
            with np.errstate(over="ignore", invalid="ignore"):
                self._known[index] = hashlib.sha256(
                    np.ascontiguousarray(values, "<f4").data
                ).digest()
        return values

    def hexdigest(self) -> str:
        """The digest of the rows that have been read, which at a job's end are all of them."""
        return hashlib.sha256(b"".join(self._known[i] for i in sorted(self._known))).hexdigest()


def of_rows(arrays: Iterable[Iterable[NDArray[np.generic]]]) -> str:
    """The SHA-256 of some arrays' rows as float32, or an empty text if there is no array."""
    digest, count = hashlib.sha256(), 0
    for rows in arrays:
        for row in rows:
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.asarray(row, "<f4")
            # Processors differ in the bits that they give a NaN.
            digest.update(np.where(np.isnan(values), np.inf, values).astype("<f4").tobytes())
        count += 1
    return digest.hexdigest() if count else ""


def of_name(name: str) -> str:
    """A digest that stands for a path inside a file, which may name a patient too."""
    return "sha256:" + hashlib.sha256(name.strip("/").lower().encode()).hexdigest()[:16]


def _files(path: Path) -> list[Path]:
    entries = sorted(islice(path.iterdir(), _MOST_ENTRIES)) if path.is_dir() else [path]
    return [entry for entry in entries if entry.is_file() and not entry.name.startswith(".")]


def of_file(path: Path) -> dict[str, Any]:
    """The size and the SHA-256 of a file, or of a folder's files one after the other."""
    digest, size = hashlib.sha256(), 0
    with reading(path, "input"), progress.phase(f"reading {path.name}"):
        for file in _files(path) if path.is_dir() else [path]:
            with file.open("rb") as opened:
                while block := opened.read(1 << 20):
                    digest.update(block)
                    size += len(block)
    return {"bytes": size, "sha256": digest.hexdigest()}


def of_array(values: NDArray[np.generic]) -> dict[str, Any]:
    """The size and the SHA-256 of an array's values."""
    return {"bytes": values.nbytes, "sha256": hashlib.sha256(values.tobytes()).hexdigest()}


def find_file(wanted: dict[str, Any], folders: Iterable[Path]) -> Path | None:
    """The file or folder with the digest from `of_file`, in these folders or one level below."""

    def entries(folder: Path) -> list[Path]:
        with suppress(OSError):
            return sorted(islice(folder.iterdir(), _MOST_ENTRIES))
        return []

    near = [entry for folder in dict.fromkeys(folders) for entry in entries(folder)]
    for entry in chain(near, (inner for folder in near for inner in entries(folder))):
        with suppress(OSError, InputError):
            size = sum(file.stat().st_size for file in _files(entry))
            if str(size) == str(wanted.get("bytes")) and of_file(entry)["sha256"] == wanted.get(
                "sha256"
            ):
                return entry
    return None
