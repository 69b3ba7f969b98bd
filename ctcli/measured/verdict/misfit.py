"""Measuring an image's residual against its data, which exposes a network that strays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn import functional

from ctcli.models.classical.tv import tv
from ctcli.models.problem import Hints, Problem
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
_AT_ONCE = 2**20  # rays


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
    def rank(self) -> tuple[float, float]:
        """A measure in absolute terms, because air has the worst relative residual."""
        return self.unexplained, self.residual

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
    densest = max(float(image.max()), -float(image.min())) * min(projector.geometry.pixel_size)
    longest = sinogram.abs().amax((0, 2)).median() + variance.median().sqrt()
    if densest > (limit := _DENSEST * float(longest)) > 0:
        return Misfit(limit / _DENSEST, densest, 0.0, densest)
    possible = predicted.clamp(sinogram.clamp(max=0), sinogram.clamp(min=0))
    return _measure(projector, predicted - possible, sinogram, variance)


def _measure(projector: Projector, residual: Tensor, sinogram: Tensor, variance: Tensor) -> Misfit:
    geometry = projector.geometry
    measured = variance <= (_MADE_UP * sinogram.abs().max()) ** 2 + 100 * variance.median()
    residual, noise = residual.mul_(measured), float((variance * measured).mean())
    width = max(_SMOOTHED_ELEMENTS, round(_SMOOTHED_PIXELS * geometry.pixel / geometry.ray_spacing))
    width = min(width, geometry.detector_count)
    data, raw = _mean_square(sinogram), _mean_square(residual)
    rest = _mean_square(residual, lambda part: functional.avg_pool1d(part, width, 1))
    finest = _mean_square(sinogram, lambda part: part.diff(n=2)) - 6 * noise
    allowed = _NOISE_ALLOWANCE**2 * noise + _TOO_FINE * max(finest, 0)
    beyond = max(rest - allowed / width, 0)
    return Misfit(*map(math.sqrt, (data, raw, noise, beyond)))


def _mean_square(rays: Tensor, change: Callable[[Tensor], Tensor] = lambda part: part) -> float:
    """The mean square after a change along the detector, summed in float64 a part at a time."""
    total, count = 0.0, 0
    for part in rays.split(max(1, _AT_ONCE // rays[0].numel())):
        changed = change(part).cpu().double()
        total, count = total + float(changed.square_().sum()), count + changed.numel()
    return total / max(count, 1)


def of_each(projector: Projector, images: Tensor, data: Tensor, variances: Tensor) -> list[Misfit]:
    """The misfit of each system of a batch."""
    systems = zip(projector(images).sub_(data), data, variances, strict=True)
    return [_measure(projector, *system) for system in systems]


def has_strayed(
    found: Misfit, projector: Projector, sinogram: Tensor, variance: Tensor, scale: float | None
) -> bool:
    """Whether an image's residual is much larger than that of `tv`.

    The residual that `tv` leaves too is the fault of the data, and not of the model.
    """
    if found.excess <= TOO_FAR:
        return False
    problem = Problem.of(projector, sinogram[None], variance[None], Hints(scale=scale))
    image = problem.attenuation(tv(problem, _SECOND_OPINION_ITERATIONS))[0]
    del problem
    nearest = replace(misfit(projector, image, sinogram, variance), data=found.data)
    return found.excess - nearest.excess > TOO_FAR
