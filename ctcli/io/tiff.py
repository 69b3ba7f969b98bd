"""TIFF: one file of pages, or a folder of files."""

import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ctcli import limits
from ctcli.errors import InputError, reading
from ctcli.io.images import Layout
from ctcli.io.npy import check_array
from ctcli.volume import Array

SUFFIXES = (".tif", ".tiff")
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3, "\\u00B5m": 1e-3}
_BEST_COMPRESSION = 4096

# It logs the damage that it reads past. Here damage is an error, with a message of its own.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class TiffStack:
    planes: list[tuple[Path, int]]
    shape: tuple[int, int, int]
    pixel_size: tuple[float, float] | None

    @classmethod
    def open(cls, path: Path) -> "TiffStack":
        files = [path]
        if path.is_dir():
            files = [
                f
                for f in path.iterdir()
                if f.suffix.lower() in SUFFIXES and not f.name.startswith(".")
            ]
            files.sort(
                key=lambda f: [
                    int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", f.name.lower())
                ]
            )
        if not files:
            raise InputError(
                f"{path}: no TIFF files here. For a folder of scans, put {{name}} in the output's "
                "name."
            )
        headers = [_header(file) for file in files]
        for file, (shape, _) in zip(files, headers, strict=True):
            if shape[1:] != headers[0][0][1:]:
                raise InputError(
                    f"{file}: it is {shape[1:]}, and {files[0].name} is {headers[0][0][1:]}. Move "
                    "one away."
                )
        planes = [
            (file, page)
            for file, (shape, _) in zip(files, headers, strict=True)
            for page in range(shape[0])
        ]
        return cls(planes, (len(planes), *headers[0][0][1:]), headers[0][1])

    def read(self, index: int) -> NDArray[np.generic]:
        path, page = self.planes[index]
        with reading(path, "TIFF"):
            file = _open(path, path.stat().st_mtime_ns)
            file.filehandle.open()
            try:
                return _plane(file, path, page, self.shape[1:])
            finally:
                file.filehandle.close()


@lru_cache(maxsize=1)
def _open(path: Path, stamp: int) -> tifffile.TiffFile:
    """Finding page n walks the pages before it, so the last file's index is kept."""
    file = tifffile.TiffFile(path)
    len(file.pages)
    file.filehandle.close()
    return file


def _plane(file: Any, path: Path, page: int, shape: tuple[int, int]) -> NDArray[np.generic]:
    first = file.pages.first
    if (
        len(file.pages) == 1 and first.is_final
    ):  # ImageJ lays large stacks end to end behind one page
        offset = first.dataoffsets[0] + page * math.prod(shape) * first.dtype.itemsize
        return np.array(
            np.memmap(path, first.dtype.newbyteorder(file.byteorder), "r", offset, shape)
        )
    if len(file.pages) == 1 and len(first.shape) == 3:
        return first.asarray()[page]
    try:
        return file.pages[page].asarray().reshape(shape)
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
    from PIL import Image  # it decodes LZW, for which tifffile needs another package

    with Image.open(path) as image:
        image.seek(page)
        return np.asarray(image)


def _header(path: Path) -> tuple[tuple[int, int, int], tuple[float, float] | None]:
    with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
        first: Any = file.pages.first
        pages, stated = len(file.pages), file.imagej_metadata or {}
        if first.samplesperpixel != 1 and not (
            pages == 1 and first.planarconfig == 2 and file.is_shaped
        ):
            raise InputError(
                f"{path}: it is a colour picture. Save the values in one grey channel."
            )
        claimed = int(stated.get("images", pages)) * first.samplesperpixel
        if file.is_shaped and (shaped := re.search(r'"shape": \[([\d, ]+)\]', first.description)):
            claimed = max(
                claimed,
                math.prod(map(int, shaped[1].split(","))) // (first.imagelength * first.imagewidth),
            )
        shape = check_array(path, (claimed, first.imagelength, first.imagewidth), first.dtype)
        limits.check_sinogram(path, *shape)
        needed, size = math.prod(shape) * first.bitspersample // 8, path.stat().st_size
        if (
            needed > size * (1 if first.compression == 1 else _BEST_COMPRESSION)
            or 1 < pages < claimed
        ):
            raise ValueError(f"its header claims {needed} bytes of pixels, and it holds {size}")
        if any(page.shape != first.shape for page in file.pages):
            raise InputError(f"{path}: its pages differ in size. Save one stack a file.")
        unit = _MILLIMETRES.get(stated.get("unit", ""))
        across, down = first.resolution
        return shape, (unit / down, unit / across) if unit and across and down else None


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """float32 in ImageJ's layout, with the pixel size."""
    metadata = {
        "axes": "ZYX",
        "unit": "mm",
        "spacing": layout.slice_spacing,
        "Info": layout.description,
    }
    tifffile.imwrite(
        path,
        iter(slices),
        shape=layout.shape,
        dtype="float32",
        imagej=True,
        resolution=(1 / layout.pixel_size[1], 1 / layout.pixel_size[0]),
        metadata=metadata,
    )
