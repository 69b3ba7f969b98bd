"""A quick, coarse reconstruction, whose residual reveals errors in the data or the geometry."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ctcli.geometry import Axis, Geometry, Grid
from ctcli.imaging.volume import Array
from ctcli.measured import sampling
from ctcli.measured.repairs import truncation
from ctcli.measured.smoothing import blurred
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Problem
from ctcli.projector import Projector
from ctcli.projector.redundancy import COMPLETE_ARC, scanned_arc

_ELEMENTS, _VIEWS, _ITERATIONS = 80, 64, 40  # enough to show a centre that is 3 elements off
_ALIASING = 0.1  # a share of the second difference's power: the error of a sum across a thin wire
_CLOSEST_ITERATIONS = 40
_BLUR = 0.8  # elements: a blurred scan is that of a blurred object, which coarse pixels can hold
_INSIDE_RIM = 0.42  # of the field's width: the radius within which a cut object's FBP is fair


@dataclass(frozen=True)
class Pilot:
    """A small copy of a scan, on a grid that holds the whole object."""

    geometry: Geometry
    views: np.ndarray
    factor: int

    @classmethod
    def of(cls, geometry: Geometry, is_cut: bool = False) -> "Pilot":
        """Make a geometry's pilot. If the object `is_cut`, the grid extends past the field."""
        views = sampling.spread_views(geometry, min(geometry.views, _VIEWS))
        factor = max(1, geometry.detector_count // _ELEMENTS)
        small = sampling.binned_detector(geometry.with_views(views), factor)
        side = Axis(2, small.ray_spacing)
        reach = (truncation.WIDEST if is_cut else 1.02) * small.field_width / 2
        return cls(truncation.widened(small.with_parts(Grid(side, side)), reach), views, factor)

    def shrink(self, sinogram: Array) -> Array:
        return sampling.bin_columns(blurred(sinogram[self.views], _BLUR * self.factor), self.factor)

    def noise(self, variance: Array) -> float:
        """The mean noise variance of a ray after it is blurred and binned into the small copy."""
        return float(variance[self.views].mean()) / self.factor / (2 * math.sqrt(math.pi) * _BLUR)

    def unexplained(self, sinogram: Array, residual: Array, variance: Array) -> float:
        """The residual as a share of the data, less the noise or the scatter seen in the air.

        Detail as fine as an element is sampled too coarsely to agree between views, so it counts as
        noise too.
        """
        small = self.shrink(sinogram)
        below = small[small < 0]
        finest = np.mean(np.diff(sinogram[self.views], n=2) ** 2, dtype=np.float64)
        aliasing = _ALIASING * max(finest - 6 * variance[self.views].mean(), 0)
        noise = self.noise(variance + np.float32(aliasing))
        floor = max(noise, float(np.mean(below**2)) if below.size else 0.0)
        data = float(np.mean(small**2))
        return math.sqrt(max(float(np.mean(residual**2)) - floor, 0) / data) if data else 0.0

    def residual(
        self, small: Array, geometry: Geometry | None = None, closest: bool = False
    ) -> Array:
        """The residual of a small copy's `tv` image, or of the `closest` non-negative image.

        `tv` weighs fine detail most, so thin things and noise keep it further from the data.
        """
        projector = Projector(geometry) if geometry else self.projector
        y = torch.from_numpy(small)[None]
        problem = Problem.of(projector, y, torch.zeros_like(y))
        image = tv(problem, _ITERATIONS)
        image = _least_squares(problem, image) if closest else image
        return (y - projector(problem.attenuation(image)))[0].numpy()

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry)


def _least_squares(problem: Problem, start: Tensor) -> Tensor:
    """Minimise the unweighted squared residual by accelerated projected gradient steps."""
    step = 1 / problem.AT(problem.ray_lengths()).clamp(min=1e-6)
    x = z = start
    for iteration in range(_CLOSEST_ITERATIONS):
        x, previous = (z + step * problem.AT(problem.y - problem.A(z))).clamp(min=0), x
        z = x + iteration / (iteration + 3) * (x - previous)
    return x


@dataclass(frozen=True)
class Sketch:
    """The FBP of one row's small copy, which shows roughly what the object is made of."""

    pilot: Pilot
    sinogram: Array
    is_cut: bool = False

    @property
    def projector(self) -> Projector:
        return self.pilot.projector

    @property
    def is_faithful(self) -> bool:
        """Whether the values can be trusted to a few per cent."""
        return not self.is_cut and scanned_arc(self.pilot.geometry) >= COMPLETE_ARC

    @cached_property
    def image(self) -> Array:
        return self.projector.fbp(self.pilot.shrink(self.sinogram))

    @cached_property
    def of_squares(self) -> Array:
        """The FBP of the squared line integrals."""
        return self.projector.fbp(self.pilot.shrink(self.sinogram.clip(min=0) ** 2))

    @cached_property
    def field(self) -> NDArray[np.bool_]:
        """The pixels that every view sees, without the rim that a cut object brightens."""
        geometry, side = self.pilot.geometry, len(self.image)
        radii = np.hypot(*np.indices((side, side)) - (side - 1) / 2) * geometry.pixel
        return radii < (_INSIDE_RIM if self.is_cut else 0.5) * geometry.field_width

    @cached_property
    def material(self) -> float:
        return main_material(self.image[self.field])


def main_material(attenuation: Array) -> float:
    """The mass-weighted median of some voxels, which stands for their main material."""
    values = np.sort(attenuation.clip(min=0), axis=None)
    mass = np.cumsum(values, dtype=np.float64)
    return float(values[np.searchsorted(mass, mass[-1] / 2)])
