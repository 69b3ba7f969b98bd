"""Opening the flat and dark fields that a user names: files, folders, patterns or arrays."""

import glob
from pathlib import Path

import numpy as np

from ctcli.base.errors import InputError
from ctcli.flags.frames import FieldSource, RawFrames
from ctcli.io.measurement import Stack
from ctcli.io.npy import check_array
from ctcli.io.scans import open_frames, open_stack


def field_files(named: FieldSource | None, source: Path | None = None) -> list[Path]:
    """The files and folders that are named. Each is tried in the scan's own folder too."""
    found: list[Path] = []
    folders = [source if source.is_dir() else source.parent, Path()] if source else [Path()]
    for path in named if isinstance(named, tuple) else ():
        there = next((file for file in (path, folders[0] / path) if file.exists()), None)
        if there or not glob.has_magic(str(path)):
            found.append(there or path)
            continue
        matches = (
            [folder / name for name in sorted(glob.glob(str(path), root_dir=folder))]
            for folder in folders
        )
        if not (files := next(filter(None, matches), None)):
            raise InputError(f"{path}: no file matches this pattern, here or beside the scan.")
        found += files
    return found


def open_field(named: FieldSource, flag: str, raw: RawFrames | None) -> tuple[Stack, str]:
    """A field's frames, and its name for messages. Any pattern has been expanded already."""
    if isinstance(named, np.ndarray):
        values = np.atleast_2d(named)
        return Stack.of(values.reshape(check_array(flag, values.shape, values.dtype))), flag
    stack = open_stack(named[0], raw) if len(named) == 1 else open_frames(list(named), raw)
    return stack, str(named[0])
