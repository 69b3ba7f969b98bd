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
    """The files and folders that are named. A pattern is also tried in the scan's own folder."""
    found: list[Path] = []
    for path in named if isinstance(named, tuple) else ():
        if path.exists() or not glob.has_magic(str(path)):
            beside = source and source / path
            found.append(beside if beside and beside.exists() and not path.exists() else path)
            continue
        folders = [Path(), *([source if source.is_dir() else source.parent] if source else [])]
        matches = (
            [folder / name for name in sorted(glob.glob(str(path), root_dir=folder))]
            for folder in folders[::-1]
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
