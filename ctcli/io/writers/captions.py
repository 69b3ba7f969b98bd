"""What is written on a picture: the slices' numbers, and below them a scale bar and the window."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont

from ctcli.imaging.volume import Array

_LEAST_SIDE = 512  # pixels; a smaller picture is enlarged, so that the text covers little of it
_LEAST_FONT = 12
_LENGTHS = (("mm", 1.0), ("um", 1e-3), ("nm", 1e-6))


class Label(NamedTuple):
    """A text, and the corner of the panel that it names."""

    text: str
    left: int
    top: int


@dataclass(frozen=True)
class Sheet:
    """Panels in one array, with -inf between them. `pixel` is in mm, `panel_width` in pixels."""

    values: Array
    pixel: float
    panel_width: int
    labels: list[Label]


def captioned(picture: Image.Image, sheet: Sheet, note: str) -> Image.Image:
    """The picture of a sheet with its labels, above a strip that has a scale bar and a note."""
    zoom = math.ceil(_LEAST_SIDE / max(picture.size))
    width, height = zoom * picture.width, zoom * picture.height
    size = max(_LEAST_FONT, min(zoom * sheet.panel_width // 16, width // 50))
    font = ImageFont.load_default(size)
    canvas = Image.new("L", (max(width, _LEAST_SIDE), height + 2 * size))
    canvas.paste(picture.resize((width, height), Image.Resampling.NEAREST))
    draw, margin = ImageDraw.Draw(canvas), size // 2
    for text, left, top in sheet.labels:
        corner = zoom * left + margin // 2, zoom * top + margin // 2
        draw.text(corner, text, 255, font, stroke_width=1 + size // 24, stroke_fill=0)
    pixel = sheet.pixel / zoom
    length = _round_length(pixel * min(zoom * sheet.panel_width / 2, canvas.width / 3))
    end, middle = margin + max(1, round(length / pixel)), height + size
    draw.rectangle((margin, middle - size // 6, end - 1, middle + size // 6), 255)
    unit, factor = next((pair for pair in _LENGTHS if length >= pair[1]), _LENGTHS[-1])
    draw.text((end + margin, middle), f"{length / factor:g} {unit}", 255, font, "lm")
    draw.text((canvas.width - margin, middle), note, 255, font, "rm")
    return canvas


def _round_length(most: float) -> float:
    """The longest length within `most` that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max((step for step in (2, 5) if step * power <= most), default=1)
