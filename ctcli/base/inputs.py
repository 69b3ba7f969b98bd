"""The files that the running command has read. None of them may become an output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

Inputs = dict[tuple[int, int], Path]  # by device and inode

_read: ContextVar[Inputs | None] = ContextVar("inputs", default=None)


@contextmanager
def continuing(earlier: Inputs | None = None) -> Iterator[Inputs]:
    """Go on with the running record, or start one, and add an earlier call's inputs to it."""
    running = _read.get()
    record = {} if running is None else running
    record.update(earlier or {})
    token = _read.set(record)
    try:
        yield record
    finally:
        _read.reset(token)


@contextmanager
def recording(active: bool = True) -> Iterator[None]:
    """Start a new record. With `active` false, what the block reads is no input."""
    token = _read.set({} if active else None)
    try:
        yield
    finally:
        _read.reset(token)


def add(path: Path) -> None:
    """Record a file as an input."""
    if (read := _read.get()) is not None:
        with suppress(OSError, ValueError):
            status = path.stat()
            read[status.st_dev, status.st_ino] = path.absolute()


def contains(path: Path) -> bool:
    """Whether this file is an input, under any of its names."""
    with suppress(OSError):
        status = path.stat()
        known = (_read.get() or {}).get((status.st_dev, status.st_ino))
        return known is not None and os.path.samefile(known, path)
    return False
