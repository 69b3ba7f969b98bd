"""PNG, to look at: grey levels in a window, with slice numbers and a scale bar.

A stack makes a contact sheet, a volume three planes.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, PngImagePlugin

from ctcli.imaging import display, planes
from ctcli.imaging.display import Window
from ctcli.imaging.units import LABELS
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers.captions import Label, Sheet, captioned
from ctcli.io.writers.integers import Rounding

_LONGEST_SIDE = 8192
_RECORD = "ctcli_record"  # the keyword of a text chunk
_SAMPLED = 2**20  # pixels from which the window is chosen
_SMALLEST_PATIENT = 100.0  # mm across a measured image


def write(path: Path | IO[bytes], layout: Layout, slices: Iterable[Array], name: str = "") -> None:
    """One picture of all slices.

    Programs read the pixels of one slice in a given window, and of any picture with a given type,
    so those have no captions.
    """
    is_single = layout.shape[0] == 1
    sheet = (_three_planes if layout.is_volume and not is_single else _contact_sheet)(
        layout, slices
    )
    low, high = window = layout.window or _window(sheet.values, layout)
    if layout.dtype:
        rounding, shown = Rounding(replace(layout, window=window)), np.isfinite(sheet.values)
        levels = np.zeros(shown.shape, layout.stored_type)
        levels[shown] = rounding(sheet.values[shown])
        picture = Image.fromarray(levels)
        rounding.report(name)
    else:
        picture = _grey(sheet.values, low, high)
        if not (is_single and layout.window):
            ends = " to ".join(
                np.format_float_positional(end, 4, False, False, "-") for end in window
            )
            picture = captioned(picture, sheet, f"{ends} ({LABELS[layout.units]})")
    _save(path, picture, layout.record())


def _window(values: Array, layout: Layout) -> Window:
    step = math.ceil(math.sqrt(values.size / _SAMPLED))
    sample = values[::step, ::step]
    width = max(np.multiply(layout.shape[1:], layout.pixel_size))
    may_be_patient = not layout.is_measured or width >= _SMALLEST_PATIENT
    return display.chosen(sample[np.isfinite(sample)], layout.units, may_be_patient)


def record(path: Path) -> str:
    """The record that ctcli left in a picture, or an empty text."""
    with PngImagePlugin.PngImageFile(path) as picture:
        return str(picture.info.get(_RECORD, ""))


def write_sinogram(path: Path, sinogram: Array) -> None:
    """Views run down the picture. Where they are few, each is several pixels high."""
    height = max(1, sinogram.shape[1] // (2 * len(sinogram)))
    _save(path, _grey(sinogram.repeat(height, axis=0), 0, float(sinogram.max())))


def _grey(values: Array, low: float, high: float) -> Image.Image:
    grey = ((values - low) / max(high - low, 1e-30)).clip(0, 1)
    return Image.fromarray((255 * grey).round().astype(np.uint8))


def _save(path: Path | IO[bytes], picture: Image.Image, record: str = "") -> None:
    texts = PngImagePlugin.PngInfo()
    if record:
        texts.add_text(_RECORD, record)
    picture.save(path, "PNG", pnginfo=texts)


def _resized(values: Array, width: float, height: float) -> Array:
    size = max(1, round(width)), max(1, round(height))
    return np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BILINEAR))


def _contact_sheet(layout: Layout, slices: Iterable[Array]) -> Sheet:
    count, rows, columns = layout.shape
    across = math.ceil(math.sqrt(count))
    height = rows * layout.pixel_size[0] / layout.pixel_size[1]
    zoom = min(1, _LONGEST_SIDE / across / max(height, columns))
    cell = max(1, round(columns * zoom)), max(1, round(height * zoom))
    sheet = np.full((math.ceil(count / across) * cell[1], across * cell[0]), -np.inf, np.float32)
    labels = []
    for index, values in enumerate(slices):
        top, left = index // across * cell[1], index % across * cell[0]
        sheet[top : top + cell[1], left : left + cell[0]] = _resized(values, *cell)
        labels.append(Label(str(layout.numbers[index]), left, top))
    return Sheet(sheet, columns * layout.pixel_size[1] / cell[0], cell[0], labels)


def _three_planes(layout: Layout, slices: Iterable[Array]) -> Sheet:
    count, rows, columns = layout.shape
    kept = planes.Planes(count // 2)
    for values in slices:
        kept.add(values)
    # A detector's first row sees the top of the scene, and a patient's head is towards +z.
    heights = [position[2] for position in layout.placement.positions]
    first_on_top = layout.is_measured or heights[0] > heights[-1]
    images, numbers = kept.images(first_on_top), layout.numbers[:: 1 if first_on_top else -1]
    spacings = planes.spacings(layout.pixel_size, layout.slice_spacing)
    sizes = np.multiply([image.shape for image in images], spacings)
    pixel = max(min(layout.pixel_size), 3 * sizes.max() / _LONGEST_SIDE)
    panels = [
        _resized(image, *size[::-1] / pixel) for image, size in zip(images, sizes, strict=True)
    ]
    widths, height = [panel.shape[1] for panel in panels], max(map(len, panels))
    span = f"slices {numbers[0]} (top) to {numbers[-1]}"
    titles = (
        f"slice {layout.numbers[count // 2]}",
        f"row {rows // 2}\n{span}",
        f"column {columns // 2}",
    )
    sheet, labels, left = np.full((height, sum(widths)), -np.inf, np.float32), [], 0
    for panel, width, title in zip(panels, widths, titles, strict=True):
        top = (height - len(panel)) // 2
        sheet[top : top + len(panel), left : left + width] = panel
        labels.append(Label(title, left, 0))
        left += width
    return Sheet(sheet, pixel, min(widths), labels)
