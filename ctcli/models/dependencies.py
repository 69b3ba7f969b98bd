"""The files that a user's own method depends on, as far as Python can see them."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import ctcli

_INSTALLED = (
    *(Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "platstdlib", "scripts")),
    Path(ctcli.__file__).resolve().parent,
    *map(Path, ("/proc", "/sys", "/dev")),
)
_LIBRARIES = {"site-packages", "dist-packages"}
_COMPILED = (".pyc", ".nbi", ".nbc")  # Python's and Numba's caches

# Methods share modules, which load only once, so these sets cover all methods together.
_packages: set[str] = set()
_opened: set[str] = set()
_watchers: list[object] = []


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _watchers:
        path, _, flags = arguments
        if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
            _opened.add(os.path.abspath(os.fsdecode(path)))


@cache
def _listen() -> None:
    sys.addaudithook(_note)  # once, because a hook cannot be taken away


@contextmanager
def watching(module: str = "") -> Iterator[None]:
    """Note the files that the block reads. `module`'s package counts even if it is installed."""
    _listen()
    _packages.add(module.partition(".")[0])
    _watchers.append(module)
    try:
        yield
    finally:
        _watchers.pop()


def digests() -> list[tuple[str, str]]:
    """The name and the hash of each file that was noted, and of the user's imported modules."""
    files = set(filter(_is_the_users, map(Path, _opened)))
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        watched = name.partition(".")[0] in _packages
        if isinstance(file, str) and (watched or _is_the_users(Path(file))):
            files.add(Path(file))
    found = set()
    for file in files:
        with suppress(OSError):  # a file that is gone changes the list by its absence
            if file.is_file():
                status = file.stat()
                found.add((file.name, _digest(file, status.st_size, status.st_mtime_ns)))
    return sorted(found)


@cache
def _is_the_users(file: Path) -> bool:
    if file.suffix in _COMPILED or _LIBRARIES & set(file.parts):
        return False
    return not any(map(Path(os.path.realpath(file)).is_relative_to, _INSTALLED))


@cache
def _digest(file: Path, *stamp: int) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
