"""The files below a folder."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from ctcli.base import limits
from ctcli.base.errors import InputError, reading


def walk(root: Path) -> Iterator[Path]:
    """Every file, in order of name. Links are followed, each folder once."""
    seen: set[str] = set()

    def visit(folder: Path, depth: int) -> Iterator[Path]:
        if depth > limits.FOLDER_DEPTH:
            raise InputError(
                f"{root}: folders nest past the limit of {limits.FOLDER_DEPTH} levels. Pass one "
                "further down."
            )
        seen.add(os.path.realpath(folder))
        with reading(folder, "folder"):
            entries = sorted(folder.iterdir())
        for entry in entries:
            if entry.is_file():
                yield entry
            elif (
                entry.is_dir()
                and not entry.name.startswith(".")
                and os.path.realpath(entry) not in seen
            ):
                yield from visit(entry, depth + 1)

    return visit(root, 0)


def without(entries: Iterable[Path], named: Iterable[Path]) -> list[Path]:
    """The entries that are none of the `named`, nor in a named folder, by any path or link."""
    taken = set()
    for path in named:
        with suppress(OSError):  # whatever reads this path will report it
            taken |= set(map(_identity, (path, *(path.iterdir() if path.is_dir() else ()))))
    taken.discard(None)
    return [entry for entry in entries if not taken or _identity(entry) not in taken]


def _identity(path: Path) -> object:
    """A file's device and inode, or its resolved path on network drives that have no inodes."""
    with suppress(OSError):
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
    return None


def suffix(path: Path) -> str:
    """The ending that names a file's format, in lower case."""
    name = path.name.lower()
    return name[-7:] if name.endswith((".nii.gz", ".npy.gz")) else path.suffix.lower()


def stem(path: Path) -> str:
    """The name without its format's ending. A folder, or a file named by a UID, keeps its dots."""
    path = Path(os.path.abspath(path))
    ending = "" if path.is_dir() or suffix(path)[1:].isdigit() else suffix(path)
    return path.name[: len(path.name) - len(ending)]
