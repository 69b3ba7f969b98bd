"""How far an image is from the data that it came from. A wrong geometry shows here."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from ctcli.imaging.noise import Noise, ray_variance
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Problem
from ctcli.projector import Projector

# Measured with `python -m benchmarks.misfit`: see docs/trust.md.
TOO_FAR = 0.01
_SMOOTHED_ELEMENTS, _SMOOTHED_PIXELS = 5, 3.5  # whichever is wider
_NOISE_ALLOWANCE = 1.5
_SECOND_OPINION_ITERATIONS = 40


@dataclass(frozen=True)
class Misfit:
    """Root mean squares over rays, in line integrals."""

    data: float
    residual: float
    noise: float
    unexplained: float  # of the smoothed residual, what noise does not account for

    @property
    def excess(self) -> float:
        return self.unexplained / self.data if self.data else 0.0

    def __str__(self) -> str:
        share = f"{100 * self.residual / self.data if self.data else 0:.2g}% of the data"
        return (
            f"{share}, {self.residual / self.noise:.2g} times the noise"
            if self.noise > 1e-5 * self.data
            else f"{share}, which has no noise"
        )


def misfits(
    projector: Projector, image: Tensor, sinogram: Tensor, variance: Tensor
) -> list[Misfit]:
    """Smoothing along the detector takes out noise and a pixel grid's errors, and
    leaves a geometry's.
    """
    geometry, residual = projector.geometry, projector(image) - sinogram
    width = max(_SMOOTHED_ELEMENTS, round(_SMOOTHED_PIXELS * geometry.pixel / geometry.ray_spacing))
    width = min(width, geometry.detector_count)
    smooth = functional.avg_pool1d(residual, width, 1)
    data, raw, noise, rest = (
        t.mean((1, 2)).tolist() for t in (sinogram**2, residual**2, variance, smooth**2)
    )
    return [
        Misfit(
            math.sqrt(d),
            math.sqrt(r),
            math.sqrt(n),
            math.sqrt(max(s - _NOISE_ALLOWANCE**2 * n / width, 0)),
        )
        for d, r, n, s in zip(data, raw, noise, rest, strict=True)
    ]


def nearest(projector: Projector, sinogram: Tensor, noise: Noise | None) -> Misfit:
    """How near to one slice's data TV comes. FBP of few views is far from them in any geometry."""
    variance = ray_variance(sinogram, noise)
    problem = Problem.of(projector, sinogram, variance)
    image = problem.attenuation(tv(problem, _SECOND_OPINION_ITERATIONS))
    return misfits(projector, image, sinogram, variance)[0]


class Monitor:
    """Follows a reconstruction, and keeps the slice that is furthest from its data."""

    def __init__(self, projector: Projector, noise: Noise | None) -> None:
        self.projector, self.noise = projector, noise
        self.worst: tuple[Misfit, Tensor] | None = None

    def __str__(self) -> str:
        return (
            f"the image's projections are off by {self.worst[0]}"
            if self.worst
            else "nothing was reconstructed"
        )

    def add(self, image: Tensor, sinogram: Tensor, variance: Tensor) -> None:
        found = misfits(self.projector, image, sinogram, variance)
        for misfit, rays in zip(found, sinogram, strict=True):
            # Ranked in absolute terms, or a slice of air would always be the worst.
            if self.worst is None or (misfit.unexplained, misfit.residual) > (
                self.worst[0].unexplained,
                self.worst[0].residual,
            ):
                self.worst = misfit, rays[None]

    def warning(self, name: str, model: str, fits_data: bool) -> str | None:
        if self.worst is None or self.worst[0].excess <= TOO_FAR:
            return None
        if (best := nearest(self.projector, self.worst[1], self.noise)).excess > TOO_FAR:
            return (
                f"{name}: no image fits these data in this geometry ({100 * best.excess:.2g}% is "
                "left beyond the noise), so do not "
                "trust the picture. Check the centre, the angles and their direction, the "
                "spacing, and that the image covers the object."
            )
        # What tv leaves is the data's own fault, such as a detector's rings, and not the model's.
        if fits_data and self.worst[0].excess - best.excess > TOO_FAR:
            return (
                f"{name}: {model}'s image is too far from the data, which tv can fit. Compare it "
                "with --model tv."
            )
        return None
