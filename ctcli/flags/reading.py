"""What a user says about a scan, beyond what its file holds."""

import math
import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, InstanceOf, model_validator

from ctcli.base.errors import InputError
from ctcli.base.settings import Count, Real
from ctcli.base.textfile import Document
from ctcli.flags.frames import Angles, FieldFlag, Framing, Region, Span
from ctcli.flags.values import Flags
from ctcli.geometry import Geometry


def _geometry(value: Any) -> Any:
    keys = value.to_dict() if isinstance(value, Geometry) else value
    if not isinstance(keys, dict | Document | str | os.PathLike):
        raise InputError("--geometry must be a preset's name, a YAML file or a Geometry.")
    if isinstance(keys, dict):
        return Document("the geometry", keys)
    return keys if isinstance(keys, Document) else os.fspath(keys)


def _center(value: Any) -> float | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        if math.isfinite(index := float(str(value))):
            return index
    except ValueError:
        pass
    raise InputError(f"--center {value}: expected a detector index such as 319.5, or auto.")


GeometrySource = Annotated[str | InstanceOf[Document], BeforeValidator(_geometry)]


class Scanner(Flags):
    """A geometry, and the flags that override its keys of the same names."""

    geometry: GeometrySource | None = None
    views: Count | None = None
    size: Count | None = None
    arc: Real | None = None
    start_angle: Real | None = None
    pixel_size: Real | None = None
    detector_count: Count | None = None
    detector_spacing: Real | None = None
    detector_offset: Real | None = None

    @model_validator(mode="after")
    def _check_arc(self) -> Self:
        if self.arc == 0:
            raise InputError("--arc 0: every view would be the same. Give the rotation in degrees.")
        return self

    @property
    def overrides(self) -> dict[str, Any]:
        """The flags as a geometry's keys."""
        keys = {key: getattr(self, key) for key in Scanner.model_fields if key != "geometry"}
        return {"image_size": keys.pop("size")} | keys


class Reading(Scanner, Framing):
    """The flags that say how to read a scan, and which part of it."""

    angles: Angles = None  # a Path, or the numbers
    dataset: str | None = None
    counts: bool | None = None  # None: only where the file has a flat field
    flat: FieldFlag = None  # files, folders and patterns, or an array
    dark: FieldFlag = None
    projections: bool = False
    center: Annotated[float | str, BeforeValidator(_center)] | None = None
    align: bool = False
    remove_rings: bool = False
    by_slice: bool = False
    photons: Real | None = None
    electronic_noise: Real = 0.0
    slices: Span | None = None
    region: Region | None = None
    preview: bool = False
    bin: Count | None = None
    take_views: Count | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.center is not None and self.detector_offset is not None:
            raise InputError("--center and --detector-offset say the same thing. Pass one.")
        if self.angles is not None and self.arc is not None:
            raise InputError("--angles and --arc both say how the scan turned. Pass one.")
        return self
