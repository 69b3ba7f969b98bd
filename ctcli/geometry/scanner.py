"""`Geometry`: the keys of a geometry file, checked and completed."""

import math
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_serializer, model_validator

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase, Count, Real, Settings, validate
from ctcli.base.textfile import Document
from ctcli.geometry.angle_files import read_angles
from ctcli.geometry.axes import Axis, Detector, Floats, Grid
from ctcli.geometry.documents import CONE_KEYS, DEFAULT_PRESET, find, overridden
from ctcli.geometry.orbit import Orbit
from ctcli.geometry.part_keys import keys_of


def _pair(value: Any) -> Any:
    return _listed(value) if np.iterable(value) and not isinstance(value, str) else (value, value)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


Length = Annotated[Real, Field(ge=1e-7, le=1e7)]
Degrees = Annotated[Real, Field(ge=-1e6, le=1e6)]
Side = Annotated[Count, Field(le=limits.IMAGE_SIDE)]
Angles = Annotated[
    tuple[Degrees, ...], Field(min_length=1, max_length=limits.VIEWS), BeforeValidator(_listed)
]


class Geometry(Settings):
    """A scanner and an image grid. Its fields are the keys of a geometry file.

    Lengths are in mm, angles in degrees, and offsets in elements or slices. `image_size` is
    (rows, columns) and `pixel_size` is (between rows, between columns); one number stands for
    both. A cone beam has the keys from `detector_rows` on as well. docs/geometry.md describes
    each key. `orbit`, `detector_array` and `grid` give the same as three values.

    >>> import ctcli
    >>> g = ctcli.Geometry(beam="parallel", detector_count=128, detector_spacing=0.5, views=4)
    >>> g.image_size, g.view_angles().tolist()
    ((128, 128), [0.0, 45.0, 90.0, 135.0])
    """

    beam: Annotated[Literal["parallel", "fan", "cone"], AnyCase]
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
    fit_to_field: Annotated[bool | Literal["corners"], AnyCase] = False
    detector_rows: Annotated[Count, Field(le=limits.DETECTORS)] = 0
    row_spacing: Length = 0.0
    row_offset: Annotated[Real, Field(ge=-1e6, le=1e6)] = 0.0
    detector_tilt: Annotated[Real, Field(ge=-45, le=45)] = 0.0
    slice_count: Side = 0
    slice_spacing: Length = 0.0
    slice_offset: Annotated[Real, Field(ge=-1e6, le=1e6)] = 0.0

    @classmethod
    def load(cls, source: str | PathLike[str] = DEFAULT_PRESET, **overrides: Any) -> "Geometry":
        """A preset by name, or a YAML file, with any of its keys overridden.

        >>> import ctcli
        >>> ctcli.Geometry.load("clinical", views=32).sinogram_shape
        (32, 736)
        """
        if isinstance(listed := overrides.get("angles"), str | PathLike):
            overrides["angles"] = read_angles(Path(listed))
        return cls.from_document(find(source), **overrides)

    @classmethod
    def from_document(cls, document: Document, **overrides: Any) -> "Geometry":
        """The geometry of a file's keys. Overrides that are None are left out.

        `start_angle` shifts a list of angles.
        """
        overrides = {key: value for key, value in overrides.items() if value is not None}
        geometry = validate(cls, overridden(document, overrides))
        if geometry.angles is None or "angles" in overrides or "start_angle" not in overrides:
            return geometry
        shift = float(overrides["start_angle"]) - geometry.angles[0]
        return geometry.replace(angles=geometry.view_angles() + shift)

    def replace(self, **changes: Any) -> "Geometry":
        """A checked copy with some keys changed.

        `angles=None` puts as many even steps in place of a list. Any other None changes nothing.

        >>> import ctcli
        >>> listed = ctcli.Geometry.load("parallel", angles=[0, 10, 50])
        >>> listed.replace(angles=None).view_angles().tolist()
        [0.0, 60.0, 120.0]
        """
        values = self.to_dict()
        if changes.get("angles", ()) is None:
            values.pop("angles", None)
        return self.from_document(Document("geometry", values), **changes)

    @property
    def orbit(self) -> Orbit:
        """The views' angles and the source's distances."""
        distances = (
            () if self.beam == "parallel" else (self.source_to_center, self.source_to_detector)
        )
        return Orbit(self.angles or tuple(self.view_angles().tolist()), *distances)

    @property
    def detector_array(self) -> Detector:
        """The detector's columns and rows."""
        columns = Axis(self.detector_count, self.detector_spacing, self.detector_offset)
        keys = self.detector_rows, self.row_spacing, self.row_offset
        rows = Axis(*keys) if self.detector_rows else None
        return Detector(columns, rows, self.detector == "curved", self.detector_tilt)

    @property
    def grid(self) -> Grid:
        """The image's rows and columns, and a volume's slices."""
        rows, columns = map(Axis, self.image_size, self.pixel_size)
        keys = self.slice_count, self.slice_spacing, self.slice_offset
        return Grid(rows, columns, Axis(*keys) if self.slice_count else None)

    def vectors(self) -> Floats:
        """Each view's source, detector's middle and two steps, as in `Orbit.vectors`."""
        return self.orbit.vectors(self.detector_array)

    def with_parts(self, *parts: Orbit | Detector | Grid) -> "Geometry":
        """A copy with another orbit, detector or grid, which must fit together.

        The limits on a file's keys do not apply, since solvers refine and widen what users give.
        """
        keys: dict[str, Any] = {}
        for part in parts:
            keys |= keys_of(part)
        copy = self.model_copy(update=keys)
        if copy.beam != "parallel":
            copy.__dict__["beam"] = "cone" if copy.detector_rows else "fan"
        if not bool(copy.detector_rows) == bool(copy.slice_count) == (copy.beam == "cone"):
            raise InputError("detector rows, slices and a source at a distance go together.")
        copy._check_parts()
        return copy

    def as_fan(self) -> "Geometry":
        """The flat fan in a cone beam's orbit plane. Any other beam is its own."""
        if not self.detector_rows:
            return self
        return self.with_parts(Detector(self.detector_array.columns), Grid(*self.grid.axes[1:]))

    def with_views(self, views: Any) -> "Geometry":
        """A copy with only some of its views, by their indices or a slice."""
        return self.with_parts(self.orbit[views])

    def with_center(self, index: float) -> "Geometry":
        """A copy whose rotation axis projects onto this detector index."""
        old = self.detector_array
        return self.with_parts(
            Detector(old.columns.centred_on(index), old.rows, old.curved, old.tilt)
        )

    def cropped(
        self, rows: range | None = None, slices: range | None = None, columns: range | None = None
    ) -> "Geometry":
        """A copy with these detector rows, slices and detector columns, each in its place."""
        return self.with_parts(
            self.detector_array.cropped(rows, columns), self.grid.cropped(slices)
        )

    def regridded(self, image_size: Any, pixel_size: Any) -> "Geometry":
        """A copy with other pixels. Where they grow past a volume's slices, those grow too."""
        new, slices = self.replace(image_size=image_size, pixel_size=pixel_size), self.grid.slices
        if not slices or new.pixel <= 1.001 * max(self.pixel, slices.spacing):
            return new
        count = max(1, round(slices.count * slices.spacing / new.pixel))
        return new.with_parts(Grid(new.grid.rows, new.grid.columns, slices.resampled(count)))

    def refined(self, factor: int) -> "Geometry":
        """A copy over the same field, with each pixel split into `factor` × `factor`."""
        rows, columns = self.image_size
        return self.with_parts(self.grid.resampled(factor * rows, factor * columns))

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
        if not self.slice_offset:
            values.pop("slice_offset", None)
        return values

    # A slice's geometry is stored, printed and pickled as it was before there was a cone beam.
    @model_serializer(mode="wrap")
    def _dump(self, dump: Any) -> dict[str, Any]:
        return {key: v for key, v in dump(self).items() if self.is_cone or key not in CONE_KEYS}

    def __repr_args__(self) -> Any:
        return [arg for arg in super().__repr_args__() if self.is_cone or arg[0] not in CONE_KEYS]

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": CONE_KEYS | state["__dict__"]})

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._check_scanner()
        given, derived = self.model_fields_set, self.__dict__
        if self.angles is not None:
            derived.update(views=len(self.angles), start_angle=0.0)
        if "arc" not in given or self.angles is not None:
            derived["arc"] = 180.0 if self.beam == "parallel" else 360.0
        if "image_size" not in given:
            across = self.field_width / self.pixel if "pixel_size" in given else self.detector_count
            derived["image_size"] = (min(max(round(across), 1), limits.IMAGE_SIDE),) * 2
        if "pixel_size" not in given:
            derived["pixel_size"] = (self.fitted_pixel(self.image_size),) * 2
        self._check_scan()
        if self.is_cone:
            self._complete_cone()
        elif stray := [key for key in CONE_KEYS if getattr(self, key)]:
            raise ValueError(f"{stray[0]} needs beam: cone. Set that, or remove the key")
        return self

    def _complete_cone(self) -> None:
        derived = self.__dict__
        if not self.detector_rows:
            raise ValueError("a cone beam needs detector_rows")
        derived["row_spacing"] = self.row_spacing or self.detector_spacing
        derived["slice_spacing"] = self.slice_spacing or self.pixel
        if np.abs(self.row_heights()).max() > 1.5 * self.source_distance:
            raise ValueError(
                "detector_rows, row_spacing and row_offset make a cone of over 110 degrees. "
                "Check that row_spacing is in mm and row_offset in rows"
            )
        if not self.slice_count:
            # A little less than the detector's height at the axis, as the field is of its width.
            width = self.detector_count + 2 * abs(self.detector_offset)
            height = (self.detector_rows + 2 * abs(self.row_offset)) * self.row_pitch
            count = height * self.field_width / (width * self.ray_spacing) / self.slice_spacing
            derived["slice_count"] = min(max(round(count), 1), limits.IMAGE_SIDE)

    def _check_scanner(self) -> None:
        self._check_parts()
        if abs(self.detector_offset) > (self.detector_count - 1) / 2:
            raise ValueError(
                f"detector_offset {self.detector_offset:g} puts the rotation axis outside the "
                f"{self.detector_count} elements of the detector. It counts elements, not mm"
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
        self._check_parts()

    def _check_parts(self) -> None:
        """Refuse an orbit, a detector and a grid that no scanner could have together."""
        if self.detector == "curved" and self.beam == "parallel":
            raise InputError("detector: curved needs beam: fan. Use detector: flat")
        if self.detector == "curved" and self.is_cone:
            raise InputError("a cone beam has a flat panel. Use detector: flat")
        if self.beam == "parallel":
            return
        if not (self.source_to_center and self.source_to_detector):
            raise InputError(
                f"a {self.beam} beam needs source_to_center and source_to_detector, in mm"
            )
        if self.source_to_detector < self.source_to_center:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g} mm) is less than "
                f"source_to_center ({self.source_to_center:g} mm). Measure both from the source"
            )
        if self.image_radius >= self.source_distance:
            raise InputError(
                f"the source (source_to_center {self.source_distance:g} mm) would pass through the "
                f"image, whose corners are {self.image_radius:.4g} mm from its centre. "
                "Check image_size and pixel_size"
            )

    @property
    def format_version(self) -> int:
        """The oldest file format version that can store this geometry."""
        return 2 if self.is_cone or self.fit_to_field == "corners" else 1

    @property
    def is_cone(self) -> bool:
        """Whether the rays spread from a point onto a detector with rows."""
        return self.beam == "cone"

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """The shape of one sinogram: (views, detector columns)."""
        return self.views, self.detector_count

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of what is solved together: a slice, or a cone beam's volume."""
        return self.grid.shape

    @property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of the line integrals: a sinogram, or one for each detector row."""
        return (*filter(None, [self.detector_rows]), *self.sinogram_shape)

    @property
    def row_center(self) -> float:
        """The detector row in the orbit's plane."""
        return (self.detector_rows - 1) / 2 + self.row_offset

    @property
    def slice_center(self) -> float:
        """The slice in the orbit's plane."""
        return (self.slice_count - 1) / 2 + self.slice_offset

    @property
    def row_pitch(self) -> float:
        """The distance between neighbouring rows' rays at the rotation axis, in mm."""
        return self.row_spacing * self.ray_spacing / self.detector_spacing

    def row_heights(self) -> Floats:
        """How far above the orbit's plane each row's rays pass the axis, in mm."""
        return (np.arange(self.detector_rows, dtype=np.float64) - self.row_center) * self.row_pitch

    @property
    def pixel(self) -> float:
        """The side of a square with a pixel's area, in mm."""
        return math.sqrt(self.pixel_size[0] * self.pixel_size[1])

    @property
    def image_radius(self) -> float:
        """The distance from the rotation axis to the image's corners, in mm."""
        (rows, columns), (height, width) = self.image_size, self.pixel_size
        return math.hypot(rows * height, columns * width) / 2

    @property
    def source_distance(self) -> float:
        """The source's distance from the rotation axis in mm. A parallel beam's is infinite."""
        return math.inf if self.beam == "parallel" else self.source_to_center or math.inf

    @property
    def center(self) -> float:
        """The detector index onto which the rotation axis projects."""
        return (self.detector_count - 1) / 2 + self.detector_offset

    @property
    def ray_spacing(self) -> float:
        """The distance between neighbouring rays at the rotation axis, in mm."""
        if self.beam != "parallel" and self.source_to_detector:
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
        """Each view's angle, in degrees."""
        if self.angles is not None:
            return np.array(self.angles, dtype=np.float64)
        return self.start_angle + np.arange(self.views, dtype=np.float64) * self.arc / self.views

    def fan_angles(self) -> Floats:
        """Each detector column's angle from the central ray, in radians."""
        ratio = (np.arange(self.detector_count) - self.center) * self.ray_spacing
        ratio /= self.source_distance
        return ratio if self.detector == "curved" else np.arctan(ratio)

    def ray_distances(self) -> Floats:
        """Each ray's signed distance from the rotation axis, in mm."""
        if self.beam != "parallel":
            return self.source_distance * np.sin(self.fan_angles())
        return (np.arange(self.detector_count, dtype=np.float64) - self.center) * self.ray_spacing

    def rays(self) -> tuple[Floats, Floats]:
        """Each ray as the line x cos(a) + y sin(a) = s: (a in radians, s in mm), per ray."""
        normal = np.radians(self.view_angles())[:, None] - self.fan_angles()
        return normal, np.broadcast_to(self.ray_distances(), normal.shape)
