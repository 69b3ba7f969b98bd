"""Objects that are wider than the detector sees, or than the image that was asked for.

Each view is continued past the detector's end as the cylinder that matches its value and its slope
there (Hsieh and others, 2004), and the scan is solved on a grid that holds the whole object.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ctcli.base import limits
from ctcli.geometry import Axis, Floats, Geometry, Grid
from ctcli.imaging.noise import MEDIAN_DEVIATION
from ctcli.imaging.volume import Array
from ctcli.measured import plane, sampling
from ctcli.measured.smoothing import blurred, running_mean
from ctcli.projector import Projector
from ctcli.projector.redundancy import is_full_turn, is_half_acquisition

_CUT = 0.07  # of the object's typical line integral: more than this at an end is a cut object
_CUT_VIEWS = 0.05  # the share of views that must be cut, so that a few zingers make no truncation
_SIGMAS = 5.0  # times the noise, which an end must exceed too
_GRAZING = 0.005  # a share of the largest line integral
_PROBED = 4  # rows with high ends, which are corrected and looked at again
_NEAR = 9  # elements, over which the object's edge fades into the air
_OFF_CENTER = 0.02  # of the detector: past this, a full turn's short side is not the field's edge
_GUESS_SIDE = 96  # pixels of the first guess, which only needs the object's outline
WIDEST = 2.0  # fields, however wide the object seems
_SOLID = 0.05  # a share of the largest line integral: a ray with more than this meets the object
_KEPT = 0.9  # a share of the mass, which must lie near the solid rays, or else the object is faint
_SPARE = 1.15  # times the cylinders' reach, since few objects end as abruptly
_CLEAR_OF_SOURCE = 0.68  # a share of its distance, so that the grid's corners stay inside the orbit


def open_ends(geometry: Geometry) -> tuple[bool, bool]:
    """Whether each end of the detector bounds the field. Opposite views fill in a short side."""
    offset = geometry.detector_offset
    if abs(offset) > _OFF_CENTER * geometry.detector_count and is_full_turn(geometry):
        return offset > 0, offset < 0
    return True, True


def end_levels(sinogram: Array) -> Array:
    """The line integrals at the two ends of the detector, as (2, views)."""
    band = max(1, sinogram.shape[1] // 100)
    return np.stack([sinogram[:, :band].mean(axis=1), sinogram[:, -band:].mean(axis=1)])


def cut_level(ends: Array, geometry: Geometry) -> Array:
    """The level at the field's edge in the most truncated views, given any `end_levels`."""
    highest = ends[..., list(open_ends(geometry)), :].max(axis=-2)
    return np.quantile(highest, 1 - _CUT_VIEWS, axis=-1, method="lower")


def _noise(sinogram: Array) -> float:
    """The standard deviation of a ray at the quieter end of the detector."""
    if sinogram.shape[1] < 8:
        return 0.0
    medians = [np.median(np.abs(np.diff(end, n=2))) for end in (sinogram[:, :8], sinogram[:, -8:])]
    return float(min(medians)) / (MEDIAN_DEVIATION * 6**0.5)


def stands_out(sinogram: Array) -> bool:
    """Whether a sinogram holds more than noise, in single rays or on average."""
    noise = _noise(sinogram)
    in_rays = np.median(np.abs(sinogram).max(axis=1)) > (_SIGMAS + 1) * noise
    return bool(in_rays or abs(sinogram.mean()) > noise / 4)


def least_cut(sinogram: Array) -> float:
    """The `cut_level` over which an object with this sinogram counts as cut."""
    noise = _noise(sinogram)
    solid = sinogram[sinogram > max(_SOLID * sinogram.max(), noise)]
    typical = np.percentile(solid, 75) if solid.size else np.inf
    return float(max(_CUT * typical, _SIGMAS * noise / max(1, sinogram.shape[1] // 100) ** 0.5))


def is_cut(sinogram: Array, geometry: Geometry) -> bool:
    """Whether the object reaches past the field in more than a few views."""
    wide_enough = geometry.detector_count >= 8
    return wide_enough and bool(cut_level(end_levels(sinogram), geometry) > least_cut(sinogram))


def grazes(sinogram: Array) -> bool:
    """Whether anything at all reaches an end of the detector, in two views or more."""
    ends = np.sort(end_levels(sinogram).max(axis=0))
    return bool(ends[-2] > max(_SIGMAS * _noise(sinogram), _GRAZING * sinogram.max()))


def sees_whole_object(sinogram: Array, geometry: Geometry) -> bool:
    """Whether every view holds all of the object, as the consistency conditions need."""
    ends = np.quantile(end_levels(sinogram), 1 - _CUT_VIEWS, axis=1, method="lower")
    whole = geometry.detector_count >= 8 and ends.max() <= least_cut(sinogram)
    has_object = whole and stands_out(sinogram) and sinogram.sum() > 0
    return has_object and not is_half_acquisition(geometry)


@dataclass(frozen=True)
class Cut:
    """The rows whose object the detector cuts off, its radius in mm, and its attenuation."""

    rows: NDArray[np.bool_]
    radius: float = 0.0
    material: float = 0.0

    def __bool__(self) -> bool:
        return self.radius > 0

    @classmethod
    def of(
        cls, ends: Array, geometry: Geometry, read: Callable[[int], Array], strongest: int
    ) -> "Cut":
        """Find the truncation from every row's raw `end_levels` and a reader of corrected rows.

        The ends only name the candidates, since drift raises them too. A row that is faint beside
        the `strongest` is judged by that one's measure.
        """
        levels, least = cut_level(ends, geometry), least_cut(read(strongest))
        candidates = np.flatnonzero(levels > least)
        candidates = candidates[np.argsort(-levels[candidates], kind="stable")]
        probed = dict.fromkeys([strongest, *candidates[:: len(candidates) // _PROBED + 1].tolist()])
        rows = {index: read(index) for index in probed}
        corrected = {index: float(cut_level(end_levels(y), geometry)) for index, y in rows.items()}
        cut = [row for row, y in rows.items() if corrected[row] > least and is_cut(y, geometry)]
        if not cut:
            return cls(np.zeros(len(ends), bool))
        material = material_of(rows[cut[0]], geometry)
        radius = max(object_radius(rows[index], geometry, material) for index in cut)
        drift = levels[cut[0]] - corrected[cut[0]]
        return cls((levels - drift > least) | np.isin(np.arange(len(ends)), cut), radius, material)


def needs_both_sides(sinogram: Array, geometry: Geometry) -> bool:
    """Whether a full turn's field is wider than its detector, and the object makes use of that."""
    if all(open_ends(geometry)):
        return False
    short_side = sinogram[:, -1 if geometry.detector_offset > 0 else 0]
    cut = np.percentile(short_side, 90) > least_cut(sinogram)
    return bool(cut) or is_half_acquisition(geometry)


def share_outside(sinogram: Array, geometry: Geometry, image: Geometry) -> float:
    """The share of the line integrals along rays that miss the image, in the worst view."""
    views = slice(None, None, max(1, geometry.views // 64))
    angle = np.radians(geometry.view_angles()[views, None]) - geometry.fan_angles()
    height, width = np.multiply(np.add(image.image_size, 2), image.pixel_size) / 2
    reach = width * abs(np.cos(angle)) + height * abs(np.sin(angle))
    misses = np.abs(geometry.ray_distances()) > reach
    solid = _solid(sinogram[views])
    return float(((solid * misses).sum(axis=1) / solid.sum(axis=1).clip(min=1e-30)).max())


def material_of(sinogram: Array, geometry: Geometry) -> float:
    """A cut object's mean attenuation in the field, from FBP of views continued with it."""
    views = sampling.spread_views(geometry, min(geometry.views, 48))
    factor = max(1, geometry.detector_count // 64)
    small = sampling.binned_detector(geometry.with_views(views), factor)
    side = Axis(16, geometry.field_width / 24)
    values = sampling.bin_columns(sinogram[views], factor)
    # A small object at the detector's end leaves most rays in the air.
    typical = max(float(np.percentile(values, 90)), 0.1 * float(values.max()), 1e-12)
    material = typical / (1.4 * geometry.field_width)
    for _ in range(3):
        extension = Extension.to(WIDEST * geometry.field_width / 2, small, material)
        projector = Projector(extension.lengthened(small).with_parts(Grid(side, side)))
        image = projector.fbp(torch.from_numpy(extension(values)), "hann").clamp(min=0)
        material = max(float(image.square().sum() / image.sum().clamp(min=1e-30)), material / 2)
    return material


def seen_radius(sinogram: Array, geometry: Geometry) -> float:
    """How far from the axis the object reaches, as far as the detector sees it, in mm."""
    return float(np.abs(geometry.ray_distances())[_solid(sinogram).any(axis=0)].max(initial=0))


def without_air(sinogram: Array) -> Array:
    """The sinogram with zeros far from the object, where noise would shift a centre of mass."""
    near = running_mean((_solid(sinogram) > 0).astype(np.float32), _NEAR) > 0
    masked = sinogram * near
    return masked if masked.sum() > _KEPT * sinogram.sum() else sinogram


def _solid(sinogram: Array) -> Array:
    """The smoothed line integrals of the rays that surely meet the object, and 0 elsewhere."""
    width = max(3, sinogram.shape[1] // 100)
    smooth = running_mean(sinogram, width)
    noise = np.median(np.abs(sinogram - smooth)) / MEDIAN_DEVIATION * (1.5 / width) ** 0.5
    return smooth * (smooth > max(_SOLID * smooth.max(), _SIGMAS * noise))


def _cylinders(sinogram: Array, geometry: Geometry, material: float) -> tuple[Floats, ...]:
    """The value at each end of each view, and a cylinder of `material` that continues it.

    A cylinder is its radius and how far inside the end its middle lies, both in elements.
    """
    band = max(3, geometry.detector_count // 16)
    ends = np.stack([sinogram[:, :band], sinogram[:, : -band - 1 : -1]], axis=1).astype(np.float64)
    value = ends[..., : max(1, band // 8)].mean(axis=2).clip(min=0)
    places = np.arange(band) - (band - 1) / 2
    half_chords = ends.clip(min=0) / (2 * material * geometry.ray_spacing)
    inside = (half_chords**2 @ places / (places @ places) / 2 + (band - 1) / 2).clip(min=0)
    return value, np.hypot(value / (2 * material * geometry.ray_spacing), inside), inside


def object_radius(sinogram: Array, geometry: Geometry, material: float) -> float:
    """How far from the axis a cut object probably reaches, in mm."""
    _, radius, inside = _cylinders(sinogram, geometry, material)
    beyond = np.percentile((radius - inside)[:, list(open_ends(geometry))].max(axis=1), 90)
    field = geometry.field_width / 2
    return min(field + _SPARE * float(beyond) * geometry.ray_spacing, WIDEST * field)


@dataclass(frozen=True)
class Extension:
    """A detector that is lengthened at both ends, with made-up values there."""

    measured: Geometry
    margins: tuple[int, int]
    material: float

    @classmethod
    def to(cls, radius: float, geometry: Geometry, material: float) -> "Extension":
        extra = max(0, math.ceil((radius - geometry.field_width / 2) / geometry.ray_spacing))
        before, after = (extra * is_open for is_open in open_ends(geometry))
        return cls(geometry, (before, after), material)

    def lengthened(self, geometry: Geometry) -> Geometry:
        before, after = self.margins
        return geometry.cropped(columns=range(-before, geometry.detector_count + after))

    def __call__(self, sinogram: Array) -> Array:
        """Continue each view as the cylinder that matches its value and its slope at the end."""
        value, radius, inside = _cylinders(sinogram, self.measured, self.material)
        parts = []
        for end, margin in enumerate(self.margins):
            length = (radius - inside)[:, end, None].clip(min=1e-6)
            steps = np.arange(1, margin + 1) * np.maximum(length / (margin + 1), 1)
            squares = radius[:, end, None] ** 2 - (inside[:, end, None] + steps) ** 2
            at_end = (radius**2 - inside**2)[:, end, None].clip(min=1e-12)
            parts.append(value[:, end, None] * np.sqrt(squares.clip(min=0) / at_end))
        return np.concatenate([parts[0][:, ::-1], sinogram, parts[1]], axis=1, dtype=np.float32)

    def of_tensor(self, sinograms: Tensor) -> Tensor:
        """Continue sinograms with any leading dimensions."""
        planes = sinograms.flatten(0, -3).cpu().numpy()
        longer = torch.from_numpy(np.stack([self(plane) for plane in planes]))
        return longer.to(sinograms.device).unflatten(0, sinograms.shape[:-2])

    def first_guess(self, data: Tensor, geometry: Geometry) -> Tensor | None:
        """A coarse image of the whole object: the FBP of blurred, continued views.

        There is none where the rays are steep, because FBP is far off there.
        """
        if geometry.detector_rows and plane.is_steep(geometry):
            return None
        longer = self.lengthened(geometry)
        zoom = min(1, _GUESS_SIDE / max(geometry.image_size))
        rows, columns = (max(1, round(side * zoom)) for side in geometry.image_size)
        coarse = longer.with_parts(geometry.grid.resampled(rows, columns))
        blur = coarse.pixel / coarse.ray_spacing
        smooth = blurred(self.of_tensor(data).cpu().numpy(), blur)
        return Projector(coarse).fbp(torch.from_numpy(smooth.copy())).clamp(min=0).to(data.device)


def widened(geometry: Geometry, radius: float) -> Geometry:
    """The geometry with a border of pixels, so that its image holds a circle of `radius`."""
    source = geometry.source_distance * math.cos(math.radians(geometry.axis_tilt))
    radius = min(radius, _CLEAR_OF_SOURCE * source)

    def with_border(axis: Axis) -> Axis:
        border = max(math.ceil(radius / axis.spacing - axis.count / 2), 0)
        border = min(border, (limits.IMAGE_SIDE - axis.count) // 2)
        return axis.cropped(range(-border, axis.count + border))

    grid = geometry.grid
    rows, columns = with_border(grid.rows), with_border(grid.columns)
    diagonal = math.hypot(rows.count * rows.spacing, columns.count * columns.spacing)
    fits = diagonal / 2 < source
    return geometry.with_parts(Grid(rows, columns, grid.slices)) if fits else geometry
