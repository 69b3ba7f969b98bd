"""PNG, to look at: 8 bits in a window.

A stack makes a contact sheet, a volume three planes.
"""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, PngImagePlugin

from ctcli.imaging import planes
from ctcli.imaging.display import NAMED
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout

_LONGEST_SIDE = 8192
_RECORD = "ctcli_record"  # the keyword of a text chunk


def write(path: Path | IO[bytes], layout: Layout, slices: Iterable[Array]) -> None:
    """One picture of all slices."""
    sheet = (_three_planes if layout.is_volume and layout.shape[0] > 1 else _contact_sheet)(
        layout, slices
    )
    low, high = layout.window or (
        NAMED["soft"] if layout.units == "hu" else (0, np.percentile(sheet.clip(min=0), 99.9))
    )
    _save(path, sheet, low, high, layout.record())


def record(path: Path) -> str:
    """The record that ctcli left in a picture, or an empty text."""
    with PngImagePlugin.PngImageFile(path) as picture:
        return str(picture.info.get(_RECORD, ""))


def write_sinogram(path: Path, sinogram: Array) -> None:
    """Views run down the picture. Where they are few, each is several pixels high."""
    height = max(1, sinogram.shape[1] // (2 * len(sinogram)))
    _save(path, sinogram.repeat(height, axis=0), 0, float(sinogram.max()))


def _save(path: Path | IO[bytes], sheet: Array, low: float, high: float, record: str = "") -> None:
    grey = ((sheet - low) / max(high - low, 1e-30)).clip(0, 1)
    texts = PngImagePlugin.PngInfo()
    if record:
        texts.add_text(_RECORD, record)
    Image.fromarray((255 * grey).round().astype(np.uint8)).save(path, "PNG", pnginfo=texts)


def _resized(values: Array, width: float, height: float) -> Array:
    size = max(1, round(width)), max(1, round(height))
    return np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BILINEAR))


def _contact_sheet(layout: Layout, slices: Iterable[Array]) -> Array:
    count, rows, columns = layout.shape
    across = math.ceil(math.sqrt(count))
    height = rows * layout.pixel_size[0] / layout.pixel_size[1]
    zoom = min(1, _LONGEST_SIDE / across / max(height, columns))
    cell = max(1, round(columns * zoom)), max(1, round(height * zoom))
    sheet = np.full((math.ceil(count / across) * cell[1], across * cell[0]), -np.inf, np.float32)
    for index, values in enumerate(slices):
        top, left = index // across * cell[1], index % across * cell[0]
        sheet[top : top + cell[1], left : left + cell[0]] = _resized(values, *cell)
    return sheet


def _three_planes(layout: Layout, slices: Iterable[Array]) -> Array:
    kept = planes.Planes(layout.shape[0] // 2)
    for values in slices:
        kept.add(values)
    spacings = planes.spacings(layout.pixel_size, layout.slice_spacing)
    sizes = np.multiply([image.shape for image in kept.images()], spacings)
    sizes /= max(min(layout.pixel_size), 3 * sizes.max() / _LONGEST_SIDE)
    panels = [
        _resized(image, *size[::-1]) for image, size in zip(kept.images(), sizes, strict=True)
    ]
    spare = [max(map(len, panels)) - len(panel) for panel in panels]
    return np.hstack(
        [
            np.pad(panel, ((rows // 2, rows - rows // 2), (0, 0)), constant_values=-np.inf)
            for panel, rows in zip(panels, spare, strict=True)
        ]
    )
