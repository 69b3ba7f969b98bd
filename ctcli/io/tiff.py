"""TIFF: one file of pages, or a folder of files."""

import logging
import math
import re
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ctcli.base import limits, progress
from ctcli.base.errors import InputError, reading
from ctcli.geometry import Floats
from ctcli.imaging import units
from ctcli.imaging.volume import Array, Volume
from ctcli.io.layout import Layout
from ctcli.io.npy import check_array
from ctcli.io.ordering import in_order
from ctcli.io.record_slot import RecordSlot

SUFFIXES = (".tif", ".tiff")
_BEST_COMPRESSION = 2**16
_POLYNOMIALS = range(4)  # ImageJ's calibration functions 0 to 3 have degrees 1 to 4
_UNCALIBRATED = 20
RECORD = "ctcli_record"  # among ImageJ's properties
ENCODING = "utf-16-le" if sys.byteorder == "little" else "utf-16-be"  # of those properties
_CLASSIC_BYTES = 2**32  # as far as a classic TIFF's offsets reach
_PAGE_BYTES, _HEADER_BYTES = 2**9, 2**12  # more than each page's tags and the description take

# It logs the damage that it reads past. Here damage is an error, with a message of its own.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@dataclass(frozen=True, eq=False)
class _Header:
    path: Path
    shape: tuple[int, int, int]
    pixel_size: tuple[float, float] | None
    slice_spacing: float | None
    calibration: tuple[float, ...]  # a polynomial in the stored value, lowest power first
    unit: str
    description: str
    dtype: np.dtype[Any]
    # Each page's type and place, if the values of each lie in one piece and need no decoding.
    offsets: tuple[tuple[np.dtype[Any], int], ...]


@dataclass(frozen=True)
class TiffStack:
    """The pages of one file or of several, as one stack."""

    planes: list[tuple[_Header, int]]
    shape: tuple[int, int, int]

    @classmethod
    def open(cls, path: Path) -> "TiffStack":
        files = files_in(path) if path.is_dir() else [path]
        if not files:
            raise InputError(
                f"{path}: no TIFF files here. For a folder of scans, put {{name}} in the output's "
                "name."
            )
        return cls.of(files)

    @classmethod
    def of(cls, files: list[Path]) -> "TiffStack":
        ordered = progress.tracked(in_order(files), "reading the headers", len(files))
        first, *_ = headers = [_header(file) for file in ordered]
        for header in headers:
            if header.shape[1:] != first.shape[1:]:
                raise InputError(
                    f"{header.path}: it is {header.shape[1:]}, and {first.path.name} is "
                    f"{first.shape[1:]}. Move one away."
                )
        planes = [(header, page) for header in headers for page in range(header.shape[0])]
        return cls(planes, (len(planes), *first.shape[1:]))

    def read(self, index: int) -> NDArray[np.generic]:
        header, page = self.planes[index]
        with reading(header.path, "TIFF"):
            file = _open(header.path, header.path.stat().st_mtime_ns)
            file.filehandle.open()
            try:
                stored = _plane(file, header.path, page, self.shape[1:])
            finally:
                file.filehandle.close()
        if header.calibration:
            return np.polynomial.polynomial.polyval(stored.astype(np.float64), header.calibration)
        return stored

    def volume(self, name: str) -> Volume:
        first = self.planes[0][0]
        for header, _ in self.planes:
            if header.unit != first.unit and units.stated(header.unit) and units.stated(first.unit):
                raise InputError(
                    f"{header.path}: its values are in {header.unit}, and those of "
                    f"{first.path.name} in {first.unit}. Keep one volume in a folder."
                )
        return Volume(
            name,
            self.shape,
            self.read,
            first.pixel_size,
            slice_spacing=first.slice_spacing,
            unit=units.stated(first.unit, first.description),
        )


def files_in(folder: Path) -> list[Path]:
    """The TIFF files in a folder, in no order."""
    with reading(folder, "folder"):
        files = (file for file in folder.iterdir() if not file.name.startswith("."))
        return [file for file in files if file.suffix.lower() in SUFFIXES]


@lru_cache(maxsize=1)
def _open(path: Path, stamp: int) -> tifffile.TiffFile:
    """Open a file and cache its index, because finding a page walks all the pages before it."""
    file = tifffile.TiffFile(path)
    len(file.pages)
    file.filehandle.close()
    return file


@lru_cache(maxsize=1)
def _only_page(file: Any) -> NDArray[np.generic]:
    return file.pages.first.asarray()


def _plane(file: Any, path: Path, page: int, shape: tuple[int, int]) -> NDArray[np.generic]:
    first = file.pages.first
    if len(file.pages) == 1 and first.is_final:  # ImageJ lays large stacks behind one page
        offset = first.dataoffsets[0] + page * math.prod(shape) * first.dtype.itemsize
        dtype = first.dtype.newbyteorder(file.byteorder)
        return np.array(np.memmap(path, dtype, "r", offset, shape))
    if len(file.pages) == 1 and len(first.shape) == 3:
        return _only_page(file)[page]
    return file.pages[page].asarray().reshape(shape)


def labels(path: Path) -> tuple[str, str]:
    """The description and the unit in a file's header."""
    header = _header(path)
    return header.description, header.unit


def properties(path: Path) -> dict[str, str]:
    """The ImageJ properties of a file."""
    with tifffile.TiffFile(path) as file:
        return dict((file.imagej_metadata or {}).get("Properties", {}))


def record(path: Path) -> str:
    """The record that ctcli left in a file, or an empty text."""
    return str(properties(path).get(RECORD, ""))


def _header(path: Path) -> _Header:
    with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
        first: Any = file.pages.first
        stated = file.imagej_metadata or {}
        if first.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"{path}: its pixels are compressed as "
                f"{getattr(first.compression, 'name', first.compression)}, which ctcli cannot "
                "decode. Save it with LZW, deflate or no compression."
            )
        shape, offsets = _shape(path, file, stated), _offsets(path, file)
        millimetres = units.millimetres(str(stated.get("unit", "")))
        across, down = first.resolution
        return _Header(
            path,
            shape,
            (millimetres / down, millimetres / across) if millimetres and across and down else None,
            abs(millimetres * float(stated.get("spacing", 0))) or None if millimetres else None,
            _calibration(path, stated) if first.dtype.kind != "f" else (),
            str(stated.get("vunit", "")),
            str(stated.get("Info", "")),
            first.dtype,
            offsets,
        )


def _offsets(path: Path, file: Any) -> tuple[tuple[np.dtype[Any], int], ...]:
    """Check that the pages are of one size, and find those that can be read where they lie."""
    found = []
    for page in file.pages:
        if page.shape != file.pages.first.shape:
            raise InputError(f"{path}: its pages differ in size. Save one stack a file.")
        if page.is_final and page.samplesperpixel == 1:
            found.append((page.dtype.newbyteorder(file.byteorder), page.dataoffsets[0]))
    return tuple(found) if len(found) == len(file.pages) else ()


def _shape(path: Path, file: Any, stated: dict[str, Any]) -> tuple[int, int, int]:
    first, pages = file.pages.first, len(file.pages)
    is_planar_stack = pages == 1 and first.planarconfig == 2 and file.is_shaped
    if first.samplesperpixel != 1 and not is_planar_stack:
        raise InputError(f"{path}: it is a colour picture. Save the values in one grey channel.")
    claimed = int(stated.get("images", pages)) * first.samplesperpixel
    axes = {name: int(stated.get(name, 1)) for name in ("channels", "slices", "frames")}
    if file.is_ome:
        sizes = dict(re.findall(r'Size([CZT])="(\d+)"', first.description))
        axes = {name: int(sizes.get(key, 1)) for name, key in zip(axes, "CZT", strict=True)}
    if file.is_shaped and (shaped := re.search(r'"shape": \[([\d, ]+)\]', first.description)):
        dimensions = [int(n) for n in shaped[1].split(",")]
        claimed = max(claimed, math.prod(dimensions) // (first.imagelength * first.imagewidth))
        if sum(n > 1 for n in dimensions) > 3:
            check_array(path, tuple(dimensions), first.dtype)
    # One axis alone is a stack under any name: tifffile calls a plain stack's pages channels.
    if sum(size > 1 for size in axes.values()) > 1 or stated.get("mode") == "composite":
        held = " and ".join(f"{size} {name}" for name, size in axes.items() if size > 1)
        if held:
            raise InputError(f"{path}: it holds {held}. Split it, and pass one stack of slices.")
    shape = check_array(path, (claimed, first.imagelength, first.imagewidth), first.dtype)
    limits.check_sinogram(path, *shape)
    needed, size = math.prod(shape) * first.bitspersample // 8, path.stat().st_size
    if needed > size * (1 if first.compression == 1 else _BEST_COMPRESSION) or 1 < pages < claimed:
        raise ValueError(f"its header claims {needed} bytes of pixels, and it holds {size}")
    return shape


def _calibration(path: Path, stated: dict[str, Any]) -> tuple[float, ...]:
    function = stated.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED:
        return ()
    if function not in _POLYNOMIALS:
        raise InputError(
            f"{path}: its ImageJ calibration (function {function}) is no polynomial. Convert it "
            "to 32 bits in ImageJ, which applies it."
        )
    return tuple(float(stated[f"c{power}"]) for power in range(function + 2))


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write a stack in ImageJ's layout, with its voxel size, origin, unit and record."""
    slot, position = RecordSlot(layout.record), layout.positions_along_axes[0]
    write_pages(path, layout, slices, description(layout), position, {RECORD: slot.blank})
    slot.fill(path, ENCODING)


def description(layout: Layout) -> dict[str, Any]:
    """The keys of ImageJ's description that all slices of a volume share."""
    slope, intercept = layout.scale
    return {
        "axes": "ZYX",
        "unit": "mm",
        "spacing": layout.slice_spacing,
        "vunit": units.LABELS[layout.units],
        "Info": layout.description,
    } | ({"cf": _POLYNOMIALS[0], "c0": intercept, "c1": slope} if layout.dtype else {})


def write_pages(
    path: Path,
    layout: Layout,
    slices: Iterable[Array],
    shared: dict[str, Any],
    position: Floats,
    texts: dict[str, str],
) -> None:
    """Write a page a slice, with the first pixel at `position` and `texts` as the properties.

    Past 4 GB ImageJ's layout keeps only its first page's tags, so the file is a BigTIFF there.
    """
    (count, rows, columns), (height, width) = layout.shape, layout.pixel_size
    # ImageJ's origin is the index of the voxel whose coordinates are zero.
    origin = (0 - position / (width, height, shared["spacing"])).tolist()
    metadata = shared | dict(zip(("xorigin", "yorigin", "zorigin"), origin, strict=True))
    dtype = layout.stored_type.newbyteorder("=")
    header_bytes = _HEADER_BYTES + 2 * sum(map(len, texts.values()))
    size = count * (dtype.itemsize * rows * columns + _PAGE_BYTES) + header_bytes
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF ImageJ")
        writer = tifffile.TiffWriter(path, imagej=True, bigtiff=size > _CLASSIC_BYTES)
    with writer:
        writer.write(
            # As bytes: NumPy's own writing hides the cause when the disk is full.
            (values.astype(dtype, copy=False).tobytes() for values in slices),
            shape=layout.shape,
            dtype=dtype,
            rowsperstrip=rows,
            resolution=(1 / width, 1 / height),
            metadata=metadata | {"Properties": texts},
        )
