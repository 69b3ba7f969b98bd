"""Objects that are wider than the detector sees, or than the image that was asked for."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctcli.base import limits
from ctcli.geometry import Floats, Geometry
from ctcli.imaging.volume import Array
from ctcli.measured import sampling
from ctcli.measured.smoothing import blurred, running_mean
from ctcli.projector import Projector
from ctcli.projector.redundancy import coverage

_CUT = 0.08  # of the largest line integral: more than this at an end is a cut object
_GUESS_SIDE = 96
_WIDEST = 2.0  # fields, however wide the object seems
_SOLID = 0.05  # of the largest line integral: a ray with more than this meets the object


def open_ends(geometry: Geometry) -> tuple[bool, bool]:
    """At which ends of the detector the field ends. Opposite views fill in a short side."""
    offset = geometry.detector_offset
    if abs(offset) > 0.02 * geometry.detector_count and coverage(geometry.view_angles()).closed:
        return offset > 0, offset < 0
    return True, True


def is_cut(sinogram: Array, geometry: Geometry) -> bool:
    """Whether the object reaches past the field in more than a few views."""
    band = max(1, geometry.detector_count // 100)
    ends = np.stack([sinogram[:, :band].mean(axis=1), sinogram[:, -band:].mean(axis=1)])
    highest, peak = ends[list(open_ends(geometry))].max(axis=0), np.percentile(sinogram, 99)
    return bool(
        peak > 0 and geometry.detector_count >= 8 and np.percentile(highest, 90) > _CUT * peak
    )


def needs_both_sides(sinogram: Array, geometry: Geometry) -> bool:
    """Whether a full turn's field is wider than its detector, and the object makes use of that."""
    if all(open_ends(geometry)):
        return False
    short_side = sinogram[:, -1 if geometry.detector_offset > 0 else 0]
    cut = np.percentile(short_side, 90) > _CUT * np.percentile(sinogram, 99)
    return bool(cut) or sampling.is_half_acquisition(geometry)


def share_outside(sinogram: Array, geometry: Geometry, image: Geometry) -> float:
    """The share of the line integrals along rays that miss the image, in the worst view."""
    views = slice(None, None, max(1, geometry.views // 64))
    angle = np.radians(geometry.view_angles()[views, None]) - geometry.fan_angles()
    height, width = np.multiply(np.add(image.image_size, 2), image.pixel_size) / 2
    misses = np.abs(geometry.ray_distances()) > width * abs(np.cos(angle)) + height * abs(
        np.sin(angle)
    )
    values = running_mean(sinogram[views], max(3, geometry.detector_count // 100))
    solid = values * (values > _SOLID * values.max())
    return float(((solid * misses).sum(axis=1) / solid.sum(axis=1).clip(min=1e-30)).max())


def material_of(sinogram: Array, geometry: Geometry) -> float:
    """A cut object's mean attenuation in the field, from FBP of views continued with it."""
    views = sampling.spread_views(geometry, min(geometry.views, 48))
    factor = max(1, geometry.detector_count // 64)
    small = sampling.binned_detector(geometry.replace(angles=geometry.view_angles()[views]), factor)
    inside = {"image_size": (16, 16), "pixel_size": (geometry.field_width / 24,) * 2}
    values = sampling.bin_columns(sinogram[views], factor)
    # A small object at the detector's end leaves most rays in the air.
    typical = max(float(np.percentile(values, 90)), 0.1 * float(values.max()), 1e-12)
    material = typical / (1.4 * geometry.field_width)
    for _ in range(3):
        extension = Extension.to(_WIDEST * geometry.field_width / 2, small, material)
        projector = Projector(extension.lengthened(small).model_copy(update=inside))
        image = projector.fbp(torch.from_numpy(extension(values)), "hann").clamp(min=0)
        material = max(float(image.square().sum() / image.sum().clamp(min=1e-30)), material / 2)
    return material


def seen_radius(sinogram: Array, geometry: Geometry) -> float:
    """How far from the axis the object reaches, as far as the detector sees it, in mm."""
    smooth = running_mean(sinogram, max(3, geometry.detector_count // 100))
    solid = (smooth > _SOLID * smooth.max()).any(axis=0)
    return float(np.abs(geometry.ray_distances())[solid].max(initial=0))


def _cylinders(sinogram: Array, geometry: Geometry, material: float) -> tuple[Floats, ...]:
    """For each view and end: the value there, and a cylinder of `material` that continues it.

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
    return min(field + 1.15 * float(beyond) * geometry.ray_spacing, _WIDEST * field)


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
        return geometry.model_copy(
            update={
                "detector_count": geometry.detector_count + before + after,
                "detector_offset": geometry.detector_offset + (before - after) / 2,
            }
        )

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

    def first_guess(self, data: Tensor, geometry: Geometry) -> Tensor:
        """A coarse image of the whole object: the FBP of blurred, continued views."""
        longer = self.lengthened(geometry)
        zoom = min(1, _GUESS_SIDE / max(geometry.image_size))
        sides = tuple(max(1, round(side * zoom)) for side in geometry.image_size)
        sizes = tuple(np.multiply(geometry.pixel_size, geometry.image_size) / sides)
        coarse = longer.model_copy(update={"image_size": sides, "pixel_size": sizes})
        blur = coarse.pixel / coarse.ray_spacing
        smooth = blurred(self.of_tensor(data).cpu().numpy(), blur)
        return Projector(coarse).fbp(torch.from_numpy(smooth.copy())).clamp(min=0).to(data.device)


def widened(geometry: Geometry, radius: float) -> Geometry:
    """The geometry with a border of pixels, so that its image holds a circle of `radius`."""
    radius = min(radius, 0.68 * geometry.source_distance)
    sizes = [
        side
        + 2 * min(max(math.ceil(radius / pixel - side / 2), 0), (limits.IMAGE_SIDE - side) // 2)
        for side, pixel in zip(geometry.image_size, geometry.pixel_size, strict=True)
    ]
    wide = geometry.model_copy(update={"image_size": tuple(sizes)})
    return wide if wide.image_radius < geometry.source_distance else geometry
