"""The files that belong to a batch's scans, and are no scans themselves."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ctcli.base import inputs
from ctcli.io import folders, naming

_FLAGS = ("flat", "dark", "angles", "geometry")
_NOTES = (".txt", ".md", ".json", ".yaml", ".yml", ".csv", ".log", ".db", ".ini")


def scans_among(entries: list[Path], flag_sets: Iterable[dict[str, Any]]) -> list[Path]:
    """The entries that are no flat field, dark field, angles or geometry in any set of flags.

    A folder is left out too if all its frames are such files, or if it has one for each `{name}`.
    """
    paths = {path for flags in flag_sets for key in _FLAGS for path in _paths(key, flags.get(key))}
    beside = {Path(), *(entry.parent for entry in entries)}
    files = [file for path in paths for folder in beside for file in _files(path, folder)]
    held: dict[Path, list[Path]] = {}
    for file in files:
        inputs.add(file)
        held.setdefault(file.parent.resolve(), []).append(file)
    shared = {f for path in paths if naming.has_name(path) for f in naming.fixed_folders(path)}

    return [
        entry
        for entry in folders.without(entries, files)
        if (place := entry.resolve()) not in shared
        and not (place in held and _holds_only(entry, held[place]))
    ]


def _holds_only(folder: Path, files: list[Path]) -> bool:
    """Whether nothing is left in a folder but these files, and notes such as a README."""
    rest = folders.without(folder.iterdir(), filter(Path.is_file, files))
    return all(e.name.startswith(".") or folders.suffix(e) in _NOTES for e in rest)


def _paths(flag: str, value: Any) -> Iterator[str]:
    """The paths in a flag's value. A list of angles holds none, and nor does an array."""
    for item in value if isinstance(value, list | tuple) and flag != "angles" else [value]:
        if isinstance(item, str | os.PathLike):
            yield str(item)


def _files(path: str, folder: Path) -> list[Path]:
    """The file or folder of that name, or else those that it matches as a pattern."""
    names = [path] if os.path.exists(folder / path) else glob.glob(path, root_dir=folder)
    return [folder / name for name in names]
