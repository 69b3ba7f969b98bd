"""NIfTI. Its world runs right, anterior, superior, and DICOM's left, posterior, superior."""

import gzip
import logging
import math
import shutil
import struct
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from numpy.typing import NDArray

from ctcli.base import limits, progress
from ctcli.base.errors import InputError, reading
from ctcli.base.settings import validate
from ctcli.base.textfile import Document
from ctcli.geometry import Floats
from ctcli.imaging import units
from ctcli.imaging.volume import Array, Placement, Volume
from ctcli.io.layout import Layout
from ctcli.io.npy import check_array
from ctcli.io.packed import gunzipped
from ctcli.io.record_slot import RecordSlot
from ctcli.io.writers import raw
from ctcli.io.writers.lattice import Lattice

_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])  # between the two worlds, either way
_COMMENT = 6  # the code of a header extension that holds text
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read(path: Path) -> Volume:
    """Axial slices, turned to lie as DICOM's do, whatever order the file keeps its axes in."""
    with reading(path, "NIfTI"):
        header, zipped = read_header(path)
        stored, dtype = tuple(int(n) for n in header.get_data_shape()), header.get_data_dtype()
        if any(n != 1 for n in stored[3:]):
            raise InputError(
                f"{path}: it holds {math.prod(stored[3:])} volumes. Split it, and pass one."
            )
        stored = (*stored, 1, 1)[:3]
        check_array(path, stored, dtype)
        affine = _FLIP @ header.get_best_affine()
        affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
        turn = _turn(affine, stored)
        affine = affine @ inv_ornt_aff(turn, stored)
        columns, rows, slices = (stored[axis] for axis in np.argsort(turn[:, 0]))
        limits.check_image(path, slices, rows, columns)
        offset = max(int(header["vox_offset"]), header.single_vox_offset)
        data = _uncompressed(path, zipped, offset + math.prod(stored) * dtype.itemsize)
        slope, intercept = header.get_slope_inter()

    def slice_at(index: int) -> NDArray[np.generic]:
        with reading(path, "NIfTI"):
            voxels = apply_orientation(np.memmap(data, dtype, "r", offset, stored, "F"), turn)
            values = np.array(voxels[:, :, index].T)
        if (slope or 1.0, intercept or 0.0) == (1.0, 0.0):
            return values
        return values.astype(np.float64) * (slope or 1.0) + (intercept or 0.0)

    if not isinstance(data, Path):
        weakref.finalize(slice_at, data.close)
    width, height, depth = np.linalg.norm(affine[:3, :3], axis=0).tolist()
    values = {
        "positions": (affine[:3, 3] + np.arange(slices)[:, None] * affine[:3, 2]).tolist(),
        "orientation": [*(affine[:3, 0] / width), *(affine[:3, 1] / height)],
        "thickness": depth,
    }
    placement = validate(Placement, Document(str(path), values))
    # The header holds float32, and 0.7 should stay 0.7.
    pixel_size = float(f"{height:.7g}"), float(f"{width:.7g}")
    description, label = _labels(header)
    unit = units.stated(label, description)
    return Volume(str(path), (slices, rows, columns), slice_at, pixel_size, placement, unit=unit)


def labels(path: Path) -> tuple[str, str]:
    """The description and the unit in a file's header."""
    return _labels(read_header(path)[0])


def record(path: Path) -> str:
    """The text of the first header extension, where ctcli keeps the record of its run."""
    header, zipped = read_header(path)
    with gzip.open(path) if zipped else path.open("rb") as file:
        file.seek(header.sizeof_hdr)
        present, size, code = struct.unpack(f"{header.endianness}B3x2i", file.read(12).ljust(12))
        known = present and code == _COMMENT and 8 < size <= limits.TEXT_BYTES
        return file.read(size - 8).decode("latin-1").rstrip("\0") if known else ""


def _labels(header: Any) -> tuple[str, str]:
    description, unit = (header[key].item().decode("latin-1") for key in ("descrip", "intent_name"))
    return description, unit


def read_header(path: Path) -> tuple[Any, bool]:
    """A file's header, and whether the file is compressed."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if zipped else path.open("rb") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr], check=False)
            header.check_fix(logging.Logger("nifti", logging.CRITICAL + 1), error_level=40)
            return header, zipped
    raise ValueError("it has no NIfTI header")


def _turn(affine: Floats, shape: tuple[int, ...]) -> Any:
    """For each stored axis: which of (across, down, through) it becomes, and its sign."""
    turn = io_orientation(affine)
    if np.isnan(turn).any():
        raise ValueError("its affine is singular")
    if shape.count(1) == 1:  # a single slice keeps its own plane
        turn[shape.index(1), 0] = 3
        turn[:, 0] = np.argsort(np.argsort(turn[:, 0]))
    if np.linalg.det(affine @ inv_ornt_aff(turn, shape)) < 0:
        turn[turn[:, 0] == 2, 1] *= -1
    return turn


def _uncompressed(path: Path, zipped: bool, needed: int) -> Path | IO[bytes]:
    """A compressed file is unpacked to disk, so that memory does not grow with its slices."""
    if zipped:
        return gunzipped(path, needed)
    if needed > (size := path.stat().st_size):
        raise ValueError(f"its header claims {needed} bytes, and it holds {size}")
    return path


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Rows are stored bottom first, as dcm2niix stores them."""
    count, rows, columns = layout.shape
    affine, header = _FLIP @ _affine(layout), nibabel.Nifti1Header(endianness="<")
    header.set_data_shape((columns, rows, count))
    header.set_data_dtype(layout.stored_type)
    if layout.dtype:
        header.set_slope_inter(*layout.scale)
    header.set_xyzt_units("mm")
    header["intent_name"] = units.LABELS[layout.units].encode()
    header.set_sform(affine, code="scanner")
    header.set_qform(affine, code="scanner")
    if not np.allclose(
        header.get_qform(), affine, atol=1e-3
    ):  # a tilted gantry: only the sform can shear
        header["qform_code"] = 0
    slot = RecordSlot(layout.record)
    extension = struct.pack("<4B2i", 1, 0, 0, 0, len(slot.blank) + 8, _COMMENT)
    header["descrip"] = layout.description[:79].encode()
    header["vox_offset"] = header.sizeof_hdr + len(extension) + len(slot.blank)
    zipped = path.name.lower().endswith(".gz")
    plain = path.with_name(".unzipped") if zipped else path  # the record comes first and ends last
    start = header.binaryblock + extension + slot.blank.encode()
    raw.write(plain, layout.stored_type, (values[::-1] for values in slices), start)
    slot.fill(plain, "ascii")
    if zipped:
        with (
            progress.phase("compressing the image"),
            plain.open("rb") as file,
            path.open("wb") as packed,
            gzip.GzipFile("", "wb", 1, packed, 0) as out,
        ):
            shutil.copyfileobj(file, out, 1 << 20)
        plain.unlink()


def _affine(layout: Layout) -> Floats:
    lattice = Lattice.of(layout, "NIfTI's one affine")
    across, down, through = lattice.steps
    last_row = lattice.origin + down * (layout.shape[1] - 1)
    affine = np.eye(4)
    affine[:3] = np.stack([across, -down, through, last_row], axis=1)
    return affine
