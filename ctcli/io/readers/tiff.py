"""TIFF frames. Rows are taken straight from the files where those are not compressed."""

from itertools import groupby
from pathlib import Path

import numpy as np

from ctcli.io.measurement import Stack
from ctcli.io.readers.stored import Stored
from ctcli.io.stacks import in_file, joined
from ctcli.io.tiff import TiffStack


def read(path: Path) -> Stored:
    """The pages of one file."""
    return Stored(path, read_all([path]))


def read_all(files: list[Path]) -> Stack:
    """The pages of some files, in the order of the numbers in their names."""
    pages, parts = TiffStack.of(files), []
    for header, _ in groupby(header for header, _ in pages.planes):
        if header.calibration or not header.offsets:
            types = {header.dtype for header, _ in pages.planes}
            is_scaled = any(header.calibration for header, _ in pages.planes)
            dtype = np.dtype(np.float64) if is_scaled else np.result_type(*types)
            return Stack(pages.shape, pages.read, dtype=dtype)
        # ImageJ lays large stacks behind one page.
        each = (header.shape[0] // len(header.offsets), *header.shape[1:])
        parts += [
            (header.path, in_file(header.path, "TIFF", each, dtype, offset))
            for dtype, offset in header.offsets
        ]
    return joined(parts)
