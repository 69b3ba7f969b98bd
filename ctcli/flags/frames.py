"""The flags that say how a lab's frames are stored, turned and trimmed."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, ValidationInfo

from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase
from ctcli.flags.values import Flags, as_text, flag_of


@dataclass(frozen=True)
class RawFrames:
    """The type and the shape of frames that have no header of their own."""

    dtype: np.dtype[Any]
    rows: int
    columns: int

    @classmethod
    def of(cls, text: str) -> "RawFrames":
        """The frames that `TYPE:ROWSxCOLUMNS` describes."""
        match = re.fullmatch(r"\s*([<>=|]?\w+)\s*:\s*(\d{1,9})\s*[xX×]\s*(\d{1,9})\s*", text)
        try:
            dtype = np.dtype(match[1].lower() if match else "V")
        except (TypeError, ValueError):
            dtype = np.dtype("V")
        if not match or dtype.kind not in "uif" or not min(int(match[2]), int(match[3])):
            raise InputError(
                f"--raw {text}: expected TYPE:ROWSxCOLUMNS, such as uint16:1024x1024 or "
                ">u2:512x768."
            )
        return cls(dtype, int(match[2]), int(match[3]))


def _raw(value: Any) -> str:
    RawFrames.of(str(value))
    return str(value)


def _as_span(value: Any) -> str | None:
    """A:B in its normal form, or None if the value is no such range."""
    if isinstance(value, slice | range) and value.step in (None, 1):
        value = f"{value.start or 0}:{'' if value.stop is None else value.stop}"
    match = re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", str(value))
    if not match or (match[2] and int(match[1] or 0) >= int(match[2])):
        return None
    return f"{match[1] or 0}:{match[2]}"


def _span(value: Any, info: ValidationInfo) -> str:
    if (span := _as_span(value)) is None:
        raise InputError(f"{flag_of(info)} {value}: expected A:B with A below B, such as 200:264.")
    return span


def _region(value: Any) -> str:
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    spans = [_as_span(part) for part in parts]
    if len(spans) != 2 or None in spans:
        raise InputError(
            f"--region {value}: expected the rows and then the columns as A:B,C:D, with A below B "
            "and C below D, such as 100:356,200:456."
        )
    return ",".join(map(str, spans))


def _views(value: Any, info: ValidationInfo) -> str:
    words = [word.strip() for word in as_text(value).split(",") if word.strip()]
    if not all(re.fullmatch(r"\d+|\d*\s*:\s*\d*", word) for word in words):
        raise InputError(
            f"--drop-views {as_text(value)}: expected views from 0 up and ranges, such as 17,40:44."
        )
    return ",".join(_span(word, info) if ":" in word else word for word in words)


def _quarter_turns(value: Any) -> int:
    if str(value).strip().removesuffix(".0") not in ("0", "90", "180", "270", "-90"):
        raise InputError(f"--rotate-frames {value}: expected 90, 180 or 270.")
    return int(float(value)) % 360


def _field(value: Any, info: ValidationInfo) -> Any:
    paths = list(value) if isinstance(value, list | tuple) else [value]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return tuple(map(Path, paths))
    values = np.array(value.detach().cpu() if hasattr(value, "detach") else value)
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2, 3) or not values.size:
        raise InputError(f"{flag_of(info)} must be a file, a folder, a pattern or an array.")
    return values


def _angles(value: Any) -> Path | tuple[float, ...]:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    with suppress(TypeError, ValueError):
        angles = np.array(value, np.float64)
        if angles.ndim == 1 and angles.size and np.isfinite(angles).all():
            return tuple(angles.tolist())
    raise InputError("--angles must be a file, or a list of finite numbers.")


FieldSource = tuple[Path, ...] | np.ndarray
FieldFlag = Annotated[Any, BeforeValidator(_field)]
Angles = Annotated[Any, BeforeValidator(_angles)]
Span = Annotated[str, BeforeValidator(_span)]
Region = Annotated[str, BeforeValidator(_region)]


def indices(span: str | None, count: int, flag: str, counted: str) -> range:
    """The indices that A:B means out of `count`. `counted` ends "there are so many ..."."""
    start, stop = (int(end or count) for end in (span or "0:").split(":"))
    if not start < stop <= count:
        raise InputError(
            f"{flag} {span}: there are {count} {counted}, so the widest range is 0:{count}."
        )
    return range(start, stop)


def region_indices(region: str, size: tuple[int, int], name: str) -> tuple[range, range]:
    """The rows and the columns that A:B,C:D means in an image of this size."""
    try:
        rows, columns = map(indices, region.split(","), size, ("", ""), ("", ""))
    except InputError:
        raise InputError(
            f"--region {region}: the image of {name} has {size[0]} rows and {size[1]} columns, so "
            f"the widest region is 0:{size[0]},0:{size[1]}."
        ) from None
    return rows, columns


class Framing(Flags):
    """Frames are turned anticlockwise, then mirrored, and then cropped."""

    raw: Annotated[str, BeforeValidator(_raw)] | None = None
    rotate_frames: Annotated[int, BeforeValidator(_quarter_turns)] | None = None
    flip_frames: Annotated[Literal["rows", "columns"], AnyCase] | None = None
    crop_rows: Span | None = None
    crop_columns: Span | None = None
    drop_views: Annotated[str, BeforeValidator(_views)] | None = None
    invert: bool = False
