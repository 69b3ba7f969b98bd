"""Decoding one frame's pixels into its rescaled values."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.encaps import get_frame
from pydicom.pixels import apply_modality_lut, as_pixel_options, get_decoder, pixel_array

from ctcli.imaging.units import AIR_HU
from ctcli.io.dicom import jpeg
from ctcli.io.dicom.frames import PIXEL_DATA, Frame, parsing, read_header, undecodable


@dataclass(frozen=True)
class Pixels:
    """Where a file's pixels lie and how they are encoded, so that a frame is read by itself."""

    path: Path
    syntax: uid.UID
    start: int
    length: int
    options: dict[str, Any]  # as pydicom's decoders take them

    @classmethod
    def of(cls, dataset: pydicom.FileDataset, path: Path) -> "Pixels":
        element: Any = dataset.get_item(PIXEL_DATA, keep_deferred=True)
        syntax, options = dataset.file_meta.TransferSyntaxUID, as_pixel_options(dataset)
        options |= {"pixel_keyword": "PixelData", "pixel_vr": element.VR or "OW"}
        if not element.is_raw:  # pydicom has converted it, as it does an empty one
            return cls(path, syntax, element.file_tell, len(element.value or b""), options)
        return cls(path, syntax, element.value_tell, element.length, options)

    def read(self, index: int) -> NDArray[np.integer]:
        """One frame's stored values. Call it inside `parsing`."""
        if self.syntax.is_deflated:
            return pixel_array(_opened(self.path), index=index)
        count, options = self.options["number_of_frames"], self.options
        with self.path.open("rb") as file:
            file.seek(self.start)
            if self.syntax in jpeg.DECODERS:
                data = get_frame(file, index, number_of_frames=count)
                return jpeg.decode(data, self.syntax, options)
            if self.syntax.is_compressed and self.syntax != uid.RLELossless:
                raise undecodable(self.path, self.syntax)
            needed = count * options["rows"] * options["columns"] * options["bits_allocated"] // 8
            if not self.syntax.is_compressed and needed > self.length:
                raise ValueError(f"its header claims {needed} bytes of pixels, not {self.length}")
            return get_decoder(self.syntax).as_array(file, index=index, **options)[0]


@lru_cache(maxsize=1)
def _open(path: Path, stamp: tuple[int, int]) -> pydicom.FileDataset:
    """Open a file, and cache the last one, since a file's frames are read one after another."""
    return read_header(path)


def _opened(path: Path) -> pydicom.FileDataset:
    status = path.stat()
    return _open(path, (status.st_mtime_ns, status.st_size))


def read_values(frame: Frame) -> NDArray[np.floating]:
    """A frame's rescaled values, with its padding as air."""
    with parsing(frame.path):
        dataset = _opened(frame.path)
        stored = Pixels.of(dataset, frame.path).read(frame.index)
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
