"""PNG, to look at: 8 bits in a window. Several slices become one contact sheet."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from ctcli.imaging.display import NAMED
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout

_LONGEST_SIDE = 8192


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """One picture of all slices."""
    count, rows, columns = layout.shape
    across = math.ceil(math.sqrt(count))
    height = rows * layout.pixel_size[0] / layout.pixel_size[1]
    zoom = min(1, _LONGEST_SIDE / across / max(height, columns))
    cell = max(1, round(columns * zoom)), max(1, round(height * zoom))
    sheet = np.zeros((math.ceil(count / across) * cell[1], across * cell[0]), np.float32) - np.inf
    for index, values in enumerate(slices):
        top, left = index // across * cell[1], index % across * cell[0]
        sheet[top : top + cell[1], left : left + cell[0]] = np.asarray(
            Image.fromarray(values).resize(cell, Image.Resampling.BILINEAR)
        )
    low, high = layout.window or (
        NAMED["soft"] if layout.units == "hu" else (0, np.percentile(sheet.clip(min=0), 99.9))
    )
    grey = ((sheet - low) / max(high - low, 1e-30)).clip(0, 1)
    Image.fromarray((255 * grey).round().astype(np.uint8)).save(path, "PNG")
