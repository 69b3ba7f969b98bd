"""TIFF frames. Rows are taken straight from the files where those are not compressed."""

from itertools import groupby
from pathlib import Path
from typing import Any

import tifffile

from ctcli.base.errors import reading
from ctcli.io.measurement import Stack
from ctcli.io.readers.stored import Stored
from ctcli.io.stacks import Shape, in_file, joined
from ctcli.io.tiff import TiffStack


def read(path: Path) -> Stored:
    """The pages of one file."""
    return Stored(path, read_all([path]))


def read_all(files: list[Path]) -> Stack:
    """The pages of some files, in the order of the numbers in their names."""
    pages, parts = TiffStack.of(files), []
    for header, _ in groupby(header for header, _ in pages.planes):
        plain = [] if header.calibration else _plain_pages(header.path, header.shape)
        if not plain:
            return Stack(pages.shape, pages.read)
        parts += [(header.path, stack) for stack in plain]
    return joined(parts)


def _plain_pages(path: Path, shape: Shape) -> list[Stack]:
    """A file's pages, if the values of each lie in one piece and need no decoding."""
    with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
        pages: list[Any] = list(file.pages)
        if not all(page.is_final and page.samplesperpixel == 1 for page in pages):
            return []
        each = (shape[0] // len(pages), *shape[1:])  # ImageJ lays large stacks behind one page
        return [
            in_file(
                path, "TIFF", each, page.dtype.newbyteorder(file.byteorder), page.dataoffsets[0]
            )
            for page in pages
        ]
