"""The room that a folder's disk has, and whether that disk is memory."""

import os
import shutil
from functools import cache
from pathlib import Path

_IN_MEMORY = ("tmpfs", "ramfs")


def _existing(path: Path) -> Path:
    """The path, or the nearest folder above it that exists."""
    path = Path(os.path.realpath(path))
    return next(place for place in (path, *path.parents) if place.exists())


def free_bytes(path: Path) -> float:
    """The bytes that can be written there. Some network drives give no size, and have no limit."""
    usage = shutil.disk_usage(_existing(path))
    return usage.free if usage.total else float("inf")


def are_on_one(first: Path, second: Path) -> bool:
    """Whether two paths lie on the same disk."""
    return _existing(first).stat().st_dev == _existing(second).stat().st_dev


def is_in_memory(path: Path) -> bool:
    """Whether files written there take memory, as they do in /tmp on many Linux systems."""
    place = _existing(path)
    holding = [mount for mount in _mounts() if place.is_relative_to(mount)]
    return bool(holding) and _mounts()[max(holding, key=lambda m: len(m.parts))] in _IN_MEMORY


@cache
def _mounts() -> dict[Path, str]:
    import psutil

    return {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions(all=True)}
