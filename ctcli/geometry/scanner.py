"""`Geometry`: the keys of a geometry file, checked and completed."""

import dataclasses
import math
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase, Count, Real, Settings, validate
from ctcli.base.textfile import Document
from ctcli.geometry.angle_files import read_angles
from ctcli.geometry.axes import Axis, Detector, Floats, Grid
from ctcli.geometry.completion import check_parts, complete
from ctcli.geometry.documents import (
    DEFAULT_PRESET,
    ORBIT_KEYS,
    STATED_BY_VECTORS,
    VOLUME_KEYS,
    find,
    overridden,
)
from ctcli.geometry.orbit import Orbit, helix_heights, unwrapped
from ctcli.geometry.part_keys import keys_of, shared_keys
from ctcli.geometry.table import Table
from ctcli.geometry.table_files import checked
from ctcli.geometry.vectors import SAME, misplacement, poses_of
from ctcli.geometry.views import Views

_WIDE_OFFSET = 0.15  # a share of the detector
_TRAVEL = 0.25  # the share of the beam's height, past which a source that moves makes a helix


def _pair(value: Any) -> Any:
    return _listed(value) if np.iterable(value) and not isinstance(value, str) else (value, value)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _table(value: Any, field: ValidationInfo) -> Table | None:
    return None if value is None else Table(checked(value, str(field.field_name)))


ByView = Annotated[Table | None, PlainValidator(_table), PlainSerializer(_listed)]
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
    both. A volume has the keys from `detector_rows` on as well. docs/geometry.md describes each
    key. `orbit`, `detector_array` and `grid` give the same as three values. With `vectors` or
    `matrices`, the distances, angles and offsets are those of the nearest circle or helix.

    >>> import ctcli
    >>> g = ctcli.Geometry(beam="parallel", detector_count=128, detector_spacing=0.5, views=4)
    >>> g.image_size, g.view_angles().tolist()
    ((128, 128), [0.0, 45.0, 90.0, 135.0])
    """

    beam: Annotated[Literal["parallel", "fan", "cone"], AnyCase]
    detector: Annotated[Literal["flat", "curved"], AnyCase] = "flat"
    detector_count: Annotated[Count, Field(ge=2, le=limits.DETECTORS)]
    detector_spacing: Length = 0.0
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
    feed: Annotated[Real, Field(ge=-1e7, le=1e7)] = 0.0
    views_per_turn: Annotated[Count, Field(le=limits.VIEWS)] = 0
    heights: ByView = None
    axis_tilt: Annotated[Real, Field(gt=-90, lt=90)] = 0.0
    detector_slant: Annotated[Real, Field(ge=-60, le=60)] = 0.0
    shifts: ByView = None
    spot_shifts: ByView = None
    vectors: ByView = None
    matrices: ByView = None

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
        if (
            geometry.angles is None
            or geometry.vectors
            or "angles" in overrides
            or "start_angle" not in overrides
        ):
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
        """The path of the source and the detector."""
        near, far = self.source_to_center, self.source_to_detector
        heights, spacings = self.view_heights(), [self.detector_spacing, self.row_spacing]
        orbit = Orbit(
            self.angles or tuple(self.view_angles().tolist()),
            *((None, None) if self.beam == "parallel" else (near, far)),
            heights=None if heights is None else Table(heights),
            axis_tilt=self.axis_tilt,
            slant=self.detector_slant,
        )
        poses = None
        if self.vectors:
            given, detector = self.vectors.values, self.detector_array
            shape = self.detector_rows, self.detector_count
            apart = misplacement(given, orbit.vectors(detector), shape, not self.is_cone)
            if apart > SAME or not (near is None or self.image_radius < near <= (far or 0)):
                poses = poses_of(given, detector)
        shifts = self.shifts and Table(self.shifts.values * spacings)
        spots = self.spot_shifts and self.spot_shifts.repeated(self.views)
        return dataclasses.replace(orbit, shifts=shifts, spot_shifts=spots, poses=poses)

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

    def view_vectors(self) -> Floats:
        """Each view's source, detector's middle and two steps, as in `Orbit.vectors`."""
        return self.orbit.vectors(self.detector_array)

    def placed_views(self) -> Views:
        """Every ray, as a line from its source to its detector element."""
        return Views.of(self.orbit, self.detector_array, self.grid)

    def with_parts(self, *parts: Orbit | Detector | Grid) -> "Geometry":
        """A copy with another orbit, detector or grid, which must fit together.

        The limits on a file's keys do not apply, since solvers refine and widen what users give.
        """
        keys: dict[str, Any] = {}
        for part in parts:
            keys |= keys_of(part)
        kinds: dict[type, Any] = {type(part): part for part in parts}
        if Orbit in kinds or (Detector in kinds and (self.shifts or self.vectors)):
            orbit, detector = kinds.get(Orbit) or self.orbit, kinds.get(Detector)
            keys |= shared_keys(orbit, detector or self.detector_array)
        copy = self.model_copy(update=keys | {"views_per_turn": 0})
        if copy.beam != "parallel":
            copy.__dict__["beam"] = "cone" if copy.detector_rows else "fan"
        if bool(copy.detector_rows) != bool(copy.slice_count):
            raise InputError("detector rows and slices go together.")
        if not (copy.detector_rows or copy.is_circle):
            raise InputError("an orbit that is no circle needs a detector with rows.")
        check_parts(copy)
        return copy

    def as_fan(self) -> "Geometry":
        """A volume's fan or parallel beam in the plane of its circle. A slice's is its own."""
        if not self.detector_rows:
            return self
        detector = Detector(self.detector_array.columns, curved=self.detector == "curved")
        grid = Grid(*self.grid.axes[1:])
        if not any(getattr(self, key) for key in ORBIT_KEYS):
            return self.with_parts(detector, grid)
        orbit, near = self.orbit.circle(), max(self.source_distance, 1.01 * self.image_radius)
        if self.source_to_detector and self.is_cone:
            # Vectors may put the source over the grid, and the detector before the axis.
            far = max(near * self.source_to_detector / self.source_distance, near)
            spacing = self.ray_spacing * far / near
            columns = dataclasses.replace(detector.columns, spacing=spacing)
            orbit, detector = (
                Orbit(orbit.angles, near, far),
                Detector(columns, None, detector.curved),
            )
        return self.with_parts(orbit, detector, grid)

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
        if self.views_per_turn:
            del values["views"], values["arc"]
        derived = (*STATED_BY_VECTORS, "detector_spacing", "row_spacing") if self.vectors else ()
        return {key: value for key, value in values.items() if key not in derived}

    def _unused(self) -> set[str]:
        """The keys that are left out, so that a geometry is stored as its oldest format has it."""
        unused = {key for key in ORBIT_KEYS if not getattr(self, key)}
        return unused if self.detector_rows else unused | VOLUME_KEYS.keys()

    @model_serializer(mode="wrap")
    def _dump(self, dump: Any) -> dict[str, Any]:
        unused = self._unused()
        return {key: value for key, value in dump(self).items() if key not in unused}

    def __repr_args__(self) -> Any:
        unused = self._unused()
        return [arg for arg in super().__repr_args__() if arg[0] not in unused]

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": VOLUME_KEYS | ORBIT_KEYS | state["__dict__"]})

    @model_validator(mode="after")
    def _complete(self) -> Self:
        complete(self)
        return self

    @property
    def format_version(self) -> int:
        """The oldest file format version that can store this geometry."""
        if self.detector_rows and not (self.is_cone and self.detector == "flat"):
            return 3
        if any(getattr(self, key) for key in ORBIT_KEYS):
            return 3
        return 2 if self.is_cone or self.fit_to_field == "corners" else 1

    @property
    def is_cone(self) -> bool:
        """Whether the rays spread from a point onto a detector with rows."""
        return self.beam == "cone"

    @property
    def is_circle(self) -> bool:
        """Whether the orbit is a circle about the z axis, with an upright and steady detector."""
        return not any(getattr(self, key) for key in ORBIT_KEYS) or self.orbit.is_circle

    @property
    def is_helix(self) -> bool:
        """Whether the source travels along the axis, steadily or from one turn to the next."""
        return bool(self.feed) or self.travel > _TRAVEL * self.collimation

    @property
    def is_offset(self) -> bool:
        """Whether the detector lies so far to one side that opposite views see different halves."""
        return abs(self.detector_offset) > _WIDE_OFFSET * self.detector_count

    @property
    def travel(self) -> float:
        """How far the source and the detector move along the axis, in mm."""
        heights = self.view_heights()
        return 0.0 if heights is None else float(np.ptp(heights))

    @property
    def turns(self) -> float:
        """The number of turns that the views stand for."""
        turned = float(np.ptp(unwrapped(self.view_angles())))
        return turned / 360 * self.views / max(self.views - 1, 1)

    @property
    def counted_views(self) -> int:
        """The number of views as --take-views counts them, which on a helix is those in a turn."""
        return round(self.views / self.turns) if self.is_helix and self.turns else self.views

    @property
    def collimation(self) -> float:
        """The height of the beam at the rotation axis, in mm."""
        return self.detector_rows * self.row_pitch

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """The shape of one sinogram: (views, detector columns)."""
        return self.views, self.detector_count

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of what is solved together: a slice, or a volume."""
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
        clear = 1.4 * self.source_distance * math.cos(math.radians(self.axis_tilt))
        if self.vectors and self.is_cone:
            clear = min(clear, 1.4 * float(np.abs(self.vectors[:, :3]).max(axis=1).min()))
        return min(self.field_width, max(clear, self.ray_spacing)) / max(image_size)

    def view_angles(self) -> Floats:
        """Each view's angle, in degrees."""
        if self.angles is not None:
            return np.array(self.angles, dtype=np.float64)
        return self.start_angle + np.arange(self.views, dtype=np.float64) * self.arc / self.views

    def view_heights(self) -> Floats | None:
        """Each view's z in mm, or None on an orbit that stays at 0."""
        if self.feed:
            return helix_heights(self.view_angles(), self.feed)
        return self.heights.values if self.heights else None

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
