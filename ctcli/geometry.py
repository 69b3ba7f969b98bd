"""A scanner and an image grid, and the rays that they mean.

Coordinates are ASTRA's: x runs along the columns, y runs up against the rows, and the origin is
the image's centre. At angle t the detector runs along (cos t, sin t) and the source is at
source_to_center * (sin t, -cos t).
"""

import math
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from ctcli.base import limits, resources
from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase, Count, Real, Settings, check_version, validate
from ctcli.base.textfile import Document, read_yaml

FORMAT_VERSION = 1
DEFAULT_PRESET = "clinical"

Floats = NDArray[np.floating]


def _pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


Length = Annotated[Real, Field(ge=1e-7, le=1e7)]
Degrees = Annotated[Real, Field(ge=-1e6, le=1e6)]
Side = Annotated[Count, Field(le=limits.IMAGE_SIDE)]
Angles = Annotated[
    tuple[Degrees, ...], Field(min_length=1, max_length=limits.VIEWS), BeforeValidator(_listed)
]


class Geometry(Settings):
    """Lengths are in mm, angles in degrees, and `detector_offset` in detector elements.

    `image_size` is (rows, columns) and `pixel_size` is (between rows, between columns); one
    number stands for both.
    """

    beam: Annotated[Literal["parallel", "fan"], AnyCase]
    detector: Annotated[Literal["flat", "curved"], AnyCase] = "flat"
    detector_count: Annotated[Count, Field(ge=2, le=limits.DETECTORS)]
    detector_spacing: Length
    detector_offset: Real = 0.0
    source_to_center: Length | None = None
    source_to_detector: Length | None = None
    views: Annotated[Count, Field(le=limits.VIEWS)] = 64
    arc: Degrees = 0.0
    start_angle: Degrees = 0.0
    angles: Angles | None = None
    image_size: Annotated[tuple[Side, Side], BeforeValidator(_pair)] = (0, 0)
    pixel_size: Annotated[tuple[Length, Length], BeforeValidator(_pair)] = (0.0, 0.0)
    fit_to_field: bool = False

    @classmethod
    def load(cls, source: str | PathLike[str] = DEFAULT_PRESET, **overrides: Any) -> "Geometry":
        """A preset by name, or a YAML file, with any of its keys overridden."""
        return from_document(find(source), **overrides)

    def replace(self, **changes: Any) -> "Geometry":
        return from_document(Document("geometry", self.to_dict()), **changes)

    def refined(self, factor: int) -> "Geometry":
        """Over the same field, with each pixel split into `factor` × `factor`."""
        grid = {
            "image_size": tuple(factor * side for side in self.image_size),
            "pixel_size": tuple(size / factor for size in self.pixel_size),
        }
        return self.model_copy(update=grid)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a geometry file that gives this geometry."""
        values = self.model_dump(mode="json", exclude_none=True)
        for key in ("image_size", "pixel_size"):
            if values[key][0] == values[key][1]:
                values[key] = values[key][0]
        if self.angles is not None:
            del values["arc"], values["start_angle"]
        if not self.fit_to_field:
            del values["fit_to_field"]
        return values

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._check_scanner()
        given, derived = self.model_fields_set, self.__dict__
        if self.angles is not None:
            derived.update(views=len(self.angles), start_angle=0.0)
        if "arc" not in given or self.angles is not None:
            derived["arc"] = 360.0 if self.beam == "fan" else 180.0
        if "image_size" not in given:
            across = self.field_width / self.pixel if "pixel_size" in given else self.detector_count
            derived["image_size"] = (min(max(round(across), 1), limits.IMAGE_SIDE),) * 2
        if "pixel_size" not in given:
            derived["pixel_size"] = (self.fitted_pixel(self.image_size),) * 2
        self._check_scan()
        return self

    def _check_scanner(self) -> None:
        if abs(self.detector_offset) > (self.detector_count - 1) / 2:
            raise ValueError(
                f"detector_offset {self.detector_offset:g} puts the rotation axis outside the "
                f"{self.detector_count} elements of the detector. It counts elements, not mm"
            )
        if self.beam == "parallel":
            if self.detector == "curved":
                raise ValueError("detector: curved needs beam: fan. Use detector: flat")
            return
        if self.source_to_center is None or self.source_to_detector is None:
            raise ValueError("a fan beam needs source_to_center and source_to_detector, in mm")
        if self.source_to_detector < self.source_to_center:
            raise ValueError(
                f"source_to_detector ({self.source_to_detector:g} mm) is less than "
                f"source_to_center ({self.source_to_center:g} mm). Measure both from the source"
            )
        if np.abs(self.fan_angles()).max() >= math.radians(85):
            raise ValueError(
                "detector_count x detector_spacing makes a fan of 170 degrees or more. "
                "Check that detector_spacing and source_to_detector are in mm"
            )

    def _check_scan(self) -> None:
        if self.arc == 0:
            raise ValueError("arc is 0, so every view is the same. Give the rotation in degrees")
        if self.views * self.detector_count > limits.RAYS:
            raise ValueError(f"views x detector_count is past the limit of {limits.RAYS} rays")
        if self.beam == "fan" and self.image_radius >= self.source_distance:
            raise ValueError(
                f"the source (source_to_center {self.source_distance:g} mm) would pass through the "
                f"image, whose corners are {self.image_radius:.4g} mm from its centre. "
                "Check image_size and pixel_size"
            )

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.views, self.detector_count

    @property
    def pixel(self) -> float:
        """The side of a square with a pixel's area, in mm."""
        return math.sqrt(self.pixel_size[0] * self.pixel_size[1])

    @property
    def image_radius(self) -> float:
        (rows, columns), (height, width) = self.image_size, self.pixel_size
        return math.hypot(rows * height, columns * width) / 2

    @property
    def source_distance(self) -> float:
        return (self.source_to_center or math.inf) if self.beam == "fan" else math.inf

    @property
    def center(self) -> float:
        """The detector index onto which the rotation axis projects."""
        return (self.detector_count - 1) / 2 + self.detector_offset

    @property
    def ray_spacing(self) -> float:
        """The distance between neighbouring rays at the rotation axis, in mm."""
        if self.beam == "fan" and self.source_to_detector:
            return self.detector_spacing * self.source_distance / self.source_to_detector
        return self.detector_spacing

    @property
    def field_width(self) -> float:
        """The diameter of the circle that the detector's longer side sweeps, in mm."""
        return 2 * float(np.abs(self.ray_distances()).max()) + self.ray_spacing

    def fitted_pixel(self, image_size: tuple[int, int]) -> float:
        """The pixel size at which an image spans the field, and stays clear of the source."""
        return min(self.field_width, 1.4 * self.source_distance) / max(image_size)

    def view_angles(self) -> Floats:
        """(views,), in degrees."""
        if self.angles is not None:
            return np.array(self.angles, dtype=np.float64)
        return self.start_angle + np.arange(self.views, dtype=np.float64) * self.arc / self.views

    def fan_angles(self) -> Floats:
        """(detectors,): each ray's angle from the central ray, in radians."""
        ratio = (np.arange(self.detector_count) - self.center) * self.ray_spacing
        ratio /= self.source_distance
        return ratio if self.detector == "curved" else np.arctan(ratio)

    def ray_distances(self) -> Floats:
        """(detectors,): each ray's signed distance from the rotation axis, in mm."""
        if self.beam == "fan":
            return self.source_distance * np.sin(self.fan_angles())
        return (np.arange(self.detector_count, dtype=np.float64) - self.center) * self.ray_spacing

    def rays(self) -> tuple[Floats, Floats]:
        """Each ray as the line x cos(a) + y sin(a) = s: (a in radians, s in mm), per ray."""
        normal = np.radians(self.view_angles())[:, None] - self.fan_angles()
        return normal, np.broadcast_to(self.ray_distances(), normal.shape)


def find(source: str | PathLike[str]) -> Document:
    """The keys of a geometry file or of a preset. An existing file wins over a preset's name."""
    path = Path(source)
    if not path.is_file() and is_preset(source):
        document = read_yaml(resources.PRESETS / f"{str(source).lower()}.yaml")
        document = Document(f"preset {source}", document.values)
    elif path.exists():
        document = read_yaml(path)
    else:
        raise InputError(
            f"{source}: no such geometry file or preset. "
            f"The presets are {', '.join(resources.preset_names())}."
        )
    check_version(document, FORMAT_VERSION, required=False)
    return document


def is_preset(source: str | PathLike[str]) -> bool:
    """Whether a name means a preset, and no file."""
    return str(source).lower() in resources.preset_names() and not Path(source).is_file()


def from_document(document: Document, **overrides: Any) -> Geometry:
    """Overrides that are None are left out.

    An even spacing and a list of angles replace each other.
    """
    overrides = {key: value for key, value in overrides.items() if value is not None}
    values = {key: value for key, value in document.values.items() if value is not None}
    if "angles" not in overrides and overrides.keys() & {"views", "arc", "start_angle"}:
        listed = values.pop("angles", None)
        if isinstance(listed, list | tuple):
            values["views"] = len(listed)
    if str(overrides.get("beam")).lower() == "parallel":
        values.pop("detector", None)
    lines = {key: line for key, line in document.lines.items() if key[0] not in overrides}
    return validate(Geometry, Document(document.name, values | overrides, lines))
