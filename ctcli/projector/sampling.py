"""How densely and how completely a geometry samples its image."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.projector.fbp import fft_length
from ctcli.projector.redundancy import coverage, scanned_arc

_UNEVEN = 0.2  # the spread of the angular steps, as a share of their mean


@dataclass(frozen=True)
class Sampling:
    """All that a method needs to know of a geometry. Lengths are in pixels, angles in degrees.

    On a helix, the views and their directions are those that see one voxel.
    """

    beam: str  # parallel or fan, in the orbit's plane
    is_volume: bool
    views: int
    directions: int  # distinct ones, where opposite views count as one
    arc: float  # of rotation; a parallel beam that sees every direction counts as 360
    missing_wedges: int
    is_uneven: bool
    pixel: float  # a pixel's side, in mm
    width: float  # the side of a square with a slice's area
    image_size: tuple[int, int]
    columns: int  # of the detector
    ray_spacing: float  # between neighbouring rays, at the rotation axis
    slices_a_pixel: float = 1.0  # how many slices are as high as a pixel is wide
    rows_a_slice: float = 1.0  # how many detector rows see a slice at the rotation axis
    is_circle: bool = True
    # The share of the views that add a direction of their own. It is a half where opposite views
    # see nearly the same lines, as an even number of them in a narrow fan does.
    distinct_share: float = 1.0
    axis_tilt: float = 0.0  # by which the rays leave the slices' plane

    @classmethod
    def of(cls, geometry: Geometry) -> "Sampling":
        is_circle, geometry = geometry.is_circle, _as_a_voxel_sees_it(geometry)
        angles, slices = geometry.view_angles(), geometry.grid.slices
        steps = coverage(np.unique(np.round(angles % 360, 6))).widths
        return cls(
            beam=geometry.as_fan().beam,
            is_volume=slices is not None,
            views=geometry.views,
            directions=len(np.unique(np.round(angles % 180, 3) % 180)),
            arc=scanned_arc(geometry),
            missing_wedges=len(coverage(angles, 180).stretches),
            is_uneven=bool(steps.std() > _UNEVEN * steps.mean()),
            pixel=geometry.pixel,
            width=math.sqrt(math.prod(geometry.image_size)),
            image_size=geometry.image_size,
            columns=geometry.detector_count,
            ray_spacing=geometry.ray_spacing / geometry.pixel,
            slices_a_pixel=geometry.pixel / slices.spacing if slices else 1.0,
            rows_a_slice=slices.spacing / geometry.row_pitch if slices else 1.0,
            is_circle=is_circle,
            distinct_share=_distinct_share(geometry),
            axis_tilt=abs(geometry.axis_tilt),
        )

    @property
    def effective_directions(self) -> float:
        """The number of evenly spread directions that would sample the image about as well."""
        return self.views * self.distinct_share

    def spectrum(self) -> Tensor:
        """The approximate eigenvalues of A Aᵀ, by frequency along the detector.

        Neighbouring views overlap at low frequencies and add up as V / πω. At high ones each view
        stands alone, with its rays' length N, blurred by the interpolation.
        """
        length = fft_length(self.columns * 5 // 4)
        omega = (torch.fft.rfftfreq(length) / self.ray_spacing).clamp(min=0.35 / self.width)
        crowding = self.views * 180 / min(max(self.arc, 20), 180)
        together, alone = crowding / (math.pi * omega), self.width * torch.sinc(omega) ** 2
        floor = 0.6 * self.width if self.ray_spacing > 1 else 0  # rays that share no pixel
        eigenvalues = (torch.hypot(together, alone) / self.ray_spacing).clamp(min=floor)
        return eigenvalues * self.rows_a_slice


def _distinct_share(geometry: Geometry) -> float:
    """Count each line by the gap to the next direction, and in full from half the mean gap on.

    This is done for the lines at several distances from the axis, which two rays of a view have.
    """
    radius = min(geometry.field_width / 2, geometry.image_radius / math.sqrt(2))
    sines = np.linspace(0.05, 0.8, 16)[:, None] * radius / geometry.source_distance
    fan, angles = np.degrees(np.arcsin(sines.clip(max=1))), geometry.view_angles()
    lines = np.sort(np.hstack([angles - fan, angles + 180 + fan]) % 360, axis=1)
    gaps = np.diff(lines, axis=1, append=lines[:, :1] + 360)
    mean = min(float(coverage(angles).widths.sum()), 180) / len(angles)
    return float((2 * gaps / mean).clip(max=1).mean())


def _as_a_voxel_sees_it(geometry: Geometry) -> Geometry:
    """The geometry with only the views that see a point on the axis, halfway along a helix."""
    heights = geometry.view_heights()
    if heights is None or not geometry.is_helix:
        return geometry
    level = np.sort(heights)[len(heights) // 2] + geometry.row_pitch / 100
    seeing = np.abs(heights - level) <= geometry.collimation / 2
    return geometry.with_views(np.flatnonzero(seeing))
