"""A quick, coarse reconstruction, whose distance from the data shows what is wrong with them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.measured import sampling, truncation
from ctcli.measured.smoothing import blurred
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Problem
from ctcli.projector import Projector

_ELEMENTS, _VIEWS, _ITERATIONS = 80, 64, 40
_BLUR = 0.8  # elements: a blurred scan is that of a blurred object, which coarse pixels can hold


@dataclass(frozen=True)
class Pilot:
    """A small copy of a scan, on a grid that holds the whole object."""

    geometry: Geometry
    views: np.ndarray
    factor: int

    @classmethod
    def of(cls, geometry: Geometry, radius: float = 0.0) -> "Pilot":
        """`radius` is the object's, where it reaches past the field."""
        views = sampling.spread_views(geometry, min(geometry.views, _VIEWS))
        factor = max(1, geometry.detector_count // _ELEMENTS)
        small = geometry.replace(angles=geometry.view_angles()[views])
        small = sampling.binned_detector(small, factor)
        grid = {"image_size": (2, 2), "pixel_size": (small.ray_spacing,) * 2}
        reach = max(radius, 1.02 * small.field_width / 2)
        return cls(truncation.widened(small.model_copy(update=grid), reach), views, factor)

    def shrink(self, sinogram: Array) -> Array:
        binned = sampling.bin_columns(sinogram[self.views], self.factor)
        return blurred(binned, _BLUR).copy()

    def noise(self, variance: Array) -> float:
        """The mean variance that is left of each ray's in the small copy."""
        return float(variance[self.views].mean()) / self.factor / (2 * math.sqrt(math.pi) * _BLUR)

    def unexplained(self, small: Array, residual: Array, variance: Array) -> float:
        """The share of the data that is left beyond the noise, and beyond what the air shows."""
        below = small[small < 0]
        floor = max(self.noise(variance), float(np.mean(below**2)) if below.size else 0.0)
        data = float(np.mean(small**2))
        return math.sqrt(max(float(np.mean(residual**2)) - floor, 0) / data) if data else 0.0

    def solve(self, small: Array, geometry: Geometry | None = None) -> tuple[Tensor, Array]:
        """The images of a stack of small copies, and what they leave of each."""
        projector, y = Projector(geometry or self.geometry), torch.from_numpy(small)
        problem = Problem.of(projector, y, torch.zeros_like(y))
        image = problem.attenuation(tv(problem, _ITERATIONS))
        return image, (y - projector(image)).numpy()
