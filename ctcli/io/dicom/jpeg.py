"""Decoding a frame in any of the JPEG encodings, with imagecodecs."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid

_FRAME_MARKERS = (0xC0, 0xC1, 0xC2, 0xC3, 0xF7)
_END = b"\xff\xd9"
_JPEG_XL = tuple(f"1.2.840.10008.1.2.4.{number}" for number in (110, 111, 112))
DECODERS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg_decode")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode")
    | dict.fromkeys(_JPEG_XL, "jpegxl_decode")
)


def _header(data: bytes, syntax: uid.UID) -> tuple[int, tuple[int, int] | None]:
    """The bits a sample and the size that a stream gives itself."""
    if syntax in uid.JPEG2000TransferSyntaxes and (at := data.find(b"\xff\x4f\xff\x51")) >= 0:
        right, bottom, left, top = struct.unpack_from(">4I", data, at + 8)
        return (data[at + 42] & 0x7F) + 1, (bottom - top, right - left)
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        if data[at + 1] in _FRAME_MARKERS:
            return data[at + 4], struct.unpack_from(">2H", data, at + 5)
        at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4])
    return 0, None


def decode(data: bytes, syntax: uid.UID, options: dict[str, Any]) -> NDArray[np.integer]:
    """A frame's stored values. `options` describe the pixels, as pydicom's decoders take them."""
    import imagecodecs

    shape, (bits, coded) = (options["rows"], options["columns"]), _header(data, syntax)
    if syntax not in _JPEG_XL and coded != shape:
        raise ValueError(
            f"its header claims {shape} pixels, and its stream holds {coded or 'none'}"
        )
    try:
        # libjpeg would fill missing rows with grey. Writers pad after the end with any bytes.
        if syntax not in _JPEG_XL and data.rfind(_END) < len(data.rstrip(b"\0\xff")) - 16:
            raise ValueError
        stored = getattr(imagecodecs, DECODERS[syntax])(data).reshape(shape)
    except (RuntimeError, ValueError):
        raise ValueError(f"its pixels, in {syntax.name}, cannot be decoded") from None
    kind = "i" if options["pixel_representation"] else "u"
    if stored.dtype.kind == kind:
        return stored
    # The stream's samples are in two's complement, and the header says whether they have a sign.
    if syntax in (*uid.JPEGTransferSyntaxes, *_JPEG_XL):
        bits = options["bits_stored"]
    spare = max(8 * stored.itemsize - bits, 0)
    return (stored << spare).view(f"{kind}{stored.itemsize}") >> spare
