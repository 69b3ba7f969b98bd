"""The arrays of an HDF5 file by their paths, through soft and external links."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError

_MOST_ITEMS = 20_000


@dataclass
class Tree:
    """A file's numeric `arrays`, each listed once for each path that leads to it."""

    path: Path
    file: Any
    arrays: dict[str, Any] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)  # links that lead nowhere, and their ends

    def __post_init__(self) -> None:
        queue: list[tuple[str, Any, tuple[Any, ...]]] = [("", self.file, (self.file,))]
        seen = 0
        for prefix, group, ancestors in queue:
            for name in group:
                if (seen := seen + 1) > _MOST_ITEMS:
                    return
                key = prefix + name
                try:
                    item = group[name]
                except (KeyError, OSError, RuntimeError):
                    link = group.get(name, getlink=True)
                    if isinstance(link, h5py.HardLink):
                        raise
                    self.broken[key] = getattr(link, "filename", link.path)
                    continue
                if isinstance(item, h5py.Group):
                    if item not in ancestors and len(ancestors) < limits.NESTING:
                        queue.append((f"{key}/", item, (*ancestors, item)))
                elif isinstance(item, h5py.Dataset) and _holds_numbers(item):
                    self.arrays[key] = item

    def distinct(self, keys: list[str]) -> list[str]:
        """The first path to each array."""
        return list({self.arrays[key]: key for key in reversed(keys)}.values())[::-1]

    def aliases(self, key: str) -> list[str]:
        return [other for other, array in self.arrays.items() if array == self.arrays[key]]

    def missing(self, key: str) -> InputError:
        return InputError(
            f"{self.path}: {key} links to {self.broken[key]}, which is missing. Copy it with the "
            "scan."
        )


def _holds_numbers(dataset: Any) -> bool:
    try:
        return dataset.shape is not None and dataset.dtype.kind in "fiub"
    except TypeError:  # a type that NumPy does not have
        return False


def attribute(item: Any, name: str) -> str:
    """An attribute as text, however it is stored. Several values are joined by colons."""
    values = np.ravel(item.attrs.get(name, ""))
    return ":".join(v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
