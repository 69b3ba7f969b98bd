"""Measuring an image's residual against its data, which exposes a network that strays."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from ctcli.models.classical.tv import tv
from ctcli.models.problem import Problem
from ctcli.projector import Projector

# These limits are on the residual beyond the noise, as a share of the data.
TOO_FAR = 0.01  # a network's residual may exceed `tv`'s by this much
MISFIT = 0.03  # for a method that fits its data. Converged ones leave under 0.02.
FBP_MISFIT = 0.1  # for FBP, which is far from its data even where its streaks are faint
_SMOOTHED_ELEMENTS, _SMOOTHED_PIXELS = 5, 3.5  # whichever is wider
_NOISE_ALLOWANCE = 1.5
_MADE_UP = 0.1  # of the largest line integral: a ray that may be further off is no measurement
_DENSEST = 10.0  # times the largest line integral, which no single voxel's can be
_TOO_FINE = 0.05  # a share of the second difference's power: detail that no pixel can hold
_SECOND_OPINION_ITERATIONS = 40


@dataclass(frozen=True)
class Misfit:
    """The root mean squares of the data, the residual and the noise, in line integrals."""

    data: float = 0.0
    residual: float = 0.0
    noise: float = 0.0
    unexplained: float = 0.0  # the part of the smoothed residual that noise does not account for

    @property
    def share(self) -> float:
        return self.residual / self.data if self.data else 0.0

    @property
    def excess(self) -> float:
        return self.unexplained / self.data if self.data else 0.0

    @property
    def over_noise(self) -> float | None:
        return self.residual / self.noise if self.noise > 1e-5 * self.data else None


def misfit(projector: Projector, image: Tensor, sinogram: Tensor, variance: Tensor) -> Misfit:
    """The distance of one image's projections from its data.

    Smoothing along the detector takes out noise and a pixel grid's errors, and leaves the rest.
    """
    return _measure(projector, projector(image) - sinogram, sinogram, variance)


def overshoot(projector: Projector, image: Tensor, sinogram: Tensor, variance: Tensor) -> Misfit:
    """The misfit of a part of a volume, counting only projections that exceed the data."""
    predicted = projector(image)
    # One wild ray draws a line that the other views see through, so the voxels are bounded too.
    densest = float(image.abs().max()) * min(projector.geometry.pixel_size)
    longest = sinogram.abs().amax((0, 2)).median() + variance.median().sqrt()
    if densest > (limit := _DENSEST * float(longest)) > 0:
        return Misfit(limit / _DENSEST, densest, 0.0, densest)
    possible = predicted.clamp(sinogram.clamp(max=0), sinogram.clamp(min=0))
    return _measure(projector, predicted - possible, sinogram, variance)


def _measure(projector: Projector, residual: Tensor, sinogram: Tensor, variance: Tensor) -> Misfit:
    geometry = projector.geometry
    measured = variance <= (_MADE_UP * sinogram.abs().max()) ** 2 + 100 * variance.median()
    residual, variance = residual * measured, variance * measured
    width = max(_SMOOTHED_ELEMENTS, round(_SMOOTHED_PIXELS * geometry.pixel / geometry.ray_spacing))
    width = min(width, geometry.detector_count)
    smooth = functional.avg_pool1d(residual, width, 1)
    squares = (values.cpu().double().square() for values in (sinogram, residual, smooth))
    data, raw, rest = (float(values.mean()) for values in squares)
    noise = float(variance.mean())
    finest = float(sinogram.diff(n=2).cpu().double().square().mean().nan_to_num()) - 6 * noise
    allowed = _NOISE_ALLOWANCE**2 * noise + _TOO_FINE * max(finest, 0)
    beyond = max(rest - allowed / width, 0)
    return Misfit(*map(math.sqrt, (data, raw, noise, beyond)))


class Monitor:
    """A record of the slice with the largest residual, kept during a reconstruction."""

    def __init__(self) -> None:
        self.worst = Misfit()
        self._data: tuple[Projector, Tensor, Tensor] | None = None

    def add(self, projector: Projector, images: Tensor, data: Tensor, variances: Tensor) -> None:
        for residual, *rays in zip(projector(images) - data, data, variances, strict=True):
            found, worst = _measure(projector, residual, *rays), self.worst
            # Slices are ranked in absolute terms, because air has the worst relative residual.
            if (found.unexplained, found.residual) >= (worst.unexplained, worst.residual):
                self.worst, self._data = found, (projector, rays[0][None], rays[1][None])

    def add_measured(self, found: Misfit) -> None:
        """Take in a misfit that a solver has measured itself."""
        if found.excess > self.worst.excess:
            self.worst, self._data = found, None

    def has_strayed(self) -> bool:
        """Whether the image's residual is much larger than that of `tv`.

        The residual that `tv` leaves too is the fault of the data, and not of the model.
        """
        if self._data is None or self.worst.excess <= TOO_FAR:
            return False
        projector, sinogram, variance = self._data
        problem = Problem.of(projector, sinogram, variance)
        image = problem.attenuation(tv(problem, _SECOND_OPINION_ITERATIONS))
        nearest = misfit(projector, image[0], sinogram[0], variance[0])
        return self.worst.excess - nearest.excess > TOO_FAR
