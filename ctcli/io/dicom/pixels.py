"""Decoding one frame's pixels into its rescaled values."""

import struct
from functools import lru_cache
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.encaps import get_frame
from pydicom.pixels import apply_modality_lut, pixel_array

from ctcli.imaging.units import AIR_HU
from ctcli.io.dicom.frames import Frame, parsing, read_header, undecodable

_JPEG_FRAME_MARKERS = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)
_JPEG_XL = tuple(f"1.2.840.10008.1.2.4.{number}" for number in (110, 111, 112))
# imagecodecs' decoders, for what pydicom's own plugins do not take.
_DECODERS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg_decode")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode")
    | dict.fromkeys(_JPEG_XL, "jpegxl_decode")
)


def _coded_shape(data: bytes, syntax: uid.UID) -> tuple[int, int] | None:
    """The size that a JPEG stream of any kind gives itself."""
    if syntax in uid.JPEG2000TransferSyntaxes and (at := data.find(b"\xff\x4f\xff\x51")) >= 0:
        right, bottom, left, top = struct.unpack_from(">4I", data, at + 8)
        return bottom - top, right - left
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        if data[at + 1] in _JPEG_FRAME_MARKERS:
            return struct.unpack_from(">2H", data, at + 5)
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    return None


def _decode(dataset: pydicom.FileDataset, frame: Frame) -> NDArray[np.integer]:
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed or syntax == uid.RLELossless:
        return pixel_array(dataset, index=frame.index)
    if syntax not in _DECODERS:
        raise undecodable(frame.path, syntax)
    count = int(dataset.get("NumberOfFrames") or 1)
    data = get_frame(dataset.PixelData, frame.index, number_of_frames=count)
    # GDCM aborts the whole process where a header claims more than its stream holds.
    if syntax not in _JPEG_XL and (coded := _coded_shape(data, syntax)) != frame.shape:
        raise ValueError(
            f"its header claims {frame.shape} pixels, and its stream holds {coded or 'none'}"
        )
    try:
        return pixel_array(dataset, index=frame.index)
    except RuntimeError:
        return _decode_with_imagecodecs(dataset, data).reshape(frame.shape)


def _decode_with_imagecodecs(dataset: pydicom.FileDataset, data: bytes) -> NDArray[np.integer]:
    import imagecodecs

    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        if not data.rstrip(b"\0").endswith(b"\xff\xd9") and syntax not in _JPEG_XL:
            raise ValueError  # libjpeg would fill the missing rows with grey
        stored = getattr(imagecodecs, _DECODERS[syntax])(data)
    except (RuntimeError, ValueError):
        raise ValueError(f"its pixels, in {syntax.name}, cannot be decoded") from None
    if dataset.PixelRepresentation and stored.dtype.kind == "u":  # two's complement in BitsStored
        spare = 8 * stored.itemsize - dataset.BitsStored
        return (stored << spare).view(f"i{stored.itemsize}") >> spare
    return stored


@lru_cache(maxsize=1)
def _open(path: Path, stamp: tuple[int, int]) -> pydicom.FileDataset:
    """Open a file, and cache the last one, since a file's frames are read one after another."""
    return read_header(path)


def read_values(frame: Frame) -> NDArray[np.floating]:
    """A frame's rescaled values, with its padding as air."""
    with parsing(frame.path):
        status = frame.path.stat()
        dataset = _open(frame.path, (status.st_mtime_ns, status.st_size))
        stored = _decode(dataset, frame)
        if dataset.get("ModalityLUTSequence"):
            hu = apply_modality_lut(stored, dataset).astype(np.float64)
        else:
            hu = stored * frame.slope + frame.intercept
        padding = dataset.get("PixelPaddingValue")
        if isinstance(padding, int):
            limit = dataset.get("PixelPaddingRangeLimit", padding)
            ends = np.array([padding, limit]).astype(stored.dtype)
            padded = (stored >= ends.min()) & (stored <= ends.max())
            if padded[0, 0]:  # some files name a padding value that is an ordinary tissue's
                hu[padded] = np.minimum(hu[padded], AIR_HU)
        return hu
