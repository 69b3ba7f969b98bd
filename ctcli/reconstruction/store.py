"""Finished chunks on the disk, from which a killed run goes on and shards are joined.

They lie in a hidden folder beside the output, under a key that stands for the data and every
setting. A chunk is a .npy file, followed by a line of JSON with its fit and a checksum. It appears
by a rename, so any number of processes can share the folder without a lock.
"""

import json
import os
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base.errors import writing
from ctcli.imaging.volume import Array
from ctcli.io import npy
from ctcli.io.spool import BLOCK, read_rows
from ctcli.reconstruction.chunks import Chunk

FORMAT_VERSION = 1
_PLAN = "plan.json"
_NO_ROOM = "The chunks that are finished are kept."


def folder_beside(output: str) -> Path:
    """The folder that holds the chunks of every run with this output."""
    path = Path(os.path.realpath(output))
    return path.with_name(f".{path.name[:200]}.chunks")


def size_of_files(folder: Path) -> int:
    """The bytes in a folder and below it, which another process may be changing."""
    total = 0
    for place, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.path.getsize(os.path.join(place, name))
    return total


class Store:
    """The chunks of one run. With no `folder` they are temporary, and only some are stored."""

    def __init__(self, folder: Path | None = None) -> None:
        self.is_lasting, self._lasting = folder is not None, folder
        self._made = (
            [path for path in (folder, *folder.parents) if not path.exists()] if folder else []
        )
        self._starts: dict[str, int] = {}  # where the values begin, in the files that are sound

    @cached_property
    def folder(self) -> Path:
        if self._lasting:
            return self._lasting
        with writing(f"a folder in {tempfile.gettempdir()}"):
            folder = Path(tempfile.mkdtemp(prefix="ctcli-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return folder

    @property
    def is_new(self) -> bool:
        """Whether its folder did not exist before this run."""
        return bool(self._made)

    def agreed_room(self, room: float) -> float:
        """The memory for which the chunks are cut: that of the first run to get here.

        Free memory differs from run to run and from node to node, and the chunks must not.
        """
        path, text = (
            self.folder / _PLAN,
            json.dumps({"format_version": FORMAT_VERSION, "room": room}),
        )
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = self._draft(path)
            draft.write_text(text)
            try:
                os.link(draft, path)
            except OSError:  # another run was first, or the disk has no hard links
                if self.begun_room() is None:
                    draft.replace(path)
            draft.unlink(missing_ok=True)
        return self.begun_room() or room

    def begun_room(self) -> float | None:
        """The memory for which an earlier run has cut the chunks, if there was one."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            plan = json.loads((self.folder / _PLAN).read_text())
            if plan["format_version"] == FORMAT_VERSION and float(plan["room"]) > 0:
                return float(plan["room"])
        return None

    def save(self, chunk: Chunk, slices: Iterable[Array], fit: dict[str, Any]) -> None:
        """Keep a chunk's slices, with what the verdict needs to know of it."""
        path, checksum = self._path(chunk), 0

        def summed(values: Array) -> Array:
            nonlocal checksum
            checksum = zlib.crc32(np.ascontiguousarray(values, "<f4").data, checksum)
            return values

        draft = self._draft(path)
        try:
            with writing(path, _NO_ROOM * self.is_lasting):
                self.folder.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    depth, rows, columns = chunk.given.shape
                    npy.write(file, (depth, rows, columns), map(summed, slices))
                    start = file.tell() - 4 * chunk.given.voxels
                    notes = self._label(chunk) | {"checksum": checksum, "fit": fit}
                    file.write(json.dumps(notes).encode())
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._starts[chunk.name] = start

    def fit(self, chunk: Chunk) -> dict[str, Any] | None:
        """The fit that was saved with a chunk, or None unless its file is there and whole."""
        if not (self.is_lasting or chunk.name in self._starts):
            return None
        with suppress(OSError, ValueError, KeyError), self._path(chunk).open("rb") as file:
            npy.read_header(file, os.fstat(file.fileno()).st_size)
            start, left, checksum = file.tell(), 4 * chunk.given.voxels, 0
            while left and (block := file.read(min(left, BLOCK))):
                left, checksum = left - len(block), zlib.crc32(block, checksum)
            notes, wanted = (
                json.loads(file.read(BLOCK)),
                self._label(chunk) | {"checksum": checksum},
            )
            if all(notes[key] == value for key, value in wanted.items()):
                self._starts[chunk.name] = start
                return dict(notes["fit"])
        return None

    def has(self, chunk: Chunk) -> bool:
        """Whether a chunk's file is there. It may still prove to be damaged."""
        return self.is_lasting and self._path(chunk).is_file()

    def read(self, chunk: Chunk, slices: range) -> Array:
        """Some slices of a chunk that has been saved or checked, counted from its first."""
        values = np.empty((len(slices), *chunk.given.shape[1:]), "<f4")
        with self._path(chunk).open("rb", buffering=0) as file:
            stride = values[0].nbytes
            read_rows(file, self._starts[chunk.name] + slices.start * stride, stride, values)
        return values

    def release(self, chunks: list[Chunk]) -> None:
        """Delete these chunks, if they were stored only until their slices were written."""
        for chunk in chunks:
            if not self.is_lasting and self._starts.pop(chunk.name, 0) > 0:
                self._path(chunk).unlink()

    def remove(self) -> None:
        """Delete its chunks, and the folders that were made for them."""
        if "folder" in vars(self) or self.is_lasting:
            shutil.rmtree(self.folder, ignore_errors=True)
        for folder in dict.fromkeys([self.folder.parent, *self._made] if self.is_lasting else []):
            with suppress(OSError):
                folder.rmdir()

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / f"{chunk.name}.npy"

    @staticmethod
    def _draft(path: Path) -> Path:
        return path.with_name(f"{path.name}.{os.urandom(6).hex()}.partial")

    @staticmethod
    def _label(chunk: Chunk) -> dict[str, Any]:
        boxes = [[cells.start, cells.stop] for box in (chunk.given, chunk.solved) for cells in box]
        return {"format_version": FORMAT_VERSION, "voxels": boxes}
