"""Pulling an image toward the measurements, in a few projections whatever the geometry."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctcli.models.problem import Problem

MODEL_ERROR = 0.01  # times N: the damping that keeps a projector's small errors from growing
_FILTERED_AT_ONCE = 2**17
IMAGE_ERROR = 0.05  # τ: how far off an image is taken to be, as a share of its typical value


def filter_views(sinogram: Tensor, response: Tensor) -> Tensor:
    """Filter each view along the detector, with a response by frequency."""
    return _by_rows(lambda part: _filtered(part, response), sinogram)


def _filtered(sinogram: Tensor, response: Tensor) -> Tensor:
    length = 2 * (response.shape[-1] - 1)
    spectra = torch.fft.rfft(sinogram, length) * response
    return torch.fft.irfft(spectra, length)[..., : sinogram.shape[-1]]


def _by_rows(work: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
    """Do some work on a few of a volume's detector rows at a time.

    Their spectra then stay in a CPU's cache, and take little of a GPU's memory.
    """
    first = stacks[0]
    if first.ndim < 5:
        return work(*stacks)
    at_once = _FILTERED_AT_ONCE * (1 if first.device.type == "cpu" else 32)
    rows = max(1, at_once // first[:, :, 0].numel())
    parts = zip(*(stack.split(rows, dim=2) for stack in stacks), strict=True)
    if torch.is_grad_enabled():
        return torch.cat([work(*part).contiguous() for part in parts], dim=2)
    result = torch.empty_like(first)
    for part, out in zip(parts, result.split(rows, dim=2), strict=True):
        out.copy_(work(*part))
    return result


class Preconditioner:
    """An approximate inverse of A Aᵀ + diag(damping): a filter between two scalings of each ray.

    `stripes` is the damping of a column's offset common to all views, as `damping` is of a ray.
    The filter suits the mean damping. If it is to be `robust`, or some rays are made up, those that
    count for nothing are left out of that mean.
    """

    def __init__(
        self, problem: Problem, damping: Tensor, stripes: Tensor | float = 0.0, robust: bool = False
    ) -> None:
        damping = damping.detach()
        spectrum = problem.projector.spectrum(problem.y.device)
        mean, usual = problem.mean(damping), 2 * problem.width * problem.sampling.rows_a_slice
        if robust or problem.hints.noisiest is not None:
            counts = problem.ray_lengths().clamp(min=0) / (usual + damping)
            mean = problem.dot(counts, damping) / problem.dot(counts).clamp(min=1e-30)
            del counts
        self.response = 1 / (spectrum + mean)
        self.common = None
        if problem.hints.stripe_variance:
            self.common = 1 / (spectrum + mean + problem.sampling.views * stripes) - self.response
        # A ray that misses the image can never be fitted, and would only stall the solver.
        self.gain = ((usual + mean) / (usual + damping)).sqrt_().clamp_(max=2)
        self.gain *= problem.ray_lengths().clamp(max=1)

    def __call__(self, residual: Tensor) -> Tensor:
        return _by_rows(self._weighted, residual, self.gain)

    def _weighted(self, residual: Tensor, gain: Tensor) -> Tensor:
        scaled = gain * residual
        filtered = _filtered(scaled, self.response)
        if self.common is not None:
            filtered = filtered + _filtered(scaled.mean(-2, keepdim=True), self.common)
        return gain * filtered


def damping(
    problem: Problem, of_noise: Tensor | float = 1.0, of_model: Tensor | float = 1.0
) -> Tensor:
    """The damping Σ / τ² + εN, with a factor on each term that a network may learn."""
    return of_noise * problem.variance / IMAGE_ERROR**2 + of_model * MODEL_ERROR * problem.width


def correction(problem: Problem, x: Tensor, damping: Tensor, iterations: int) -> Tensor:
    """The change that pulls an image toward the data."""
    return fitted(problem, problem.y - problem.A(x), damping, iterations)


def fitted(
    problem: Problem,
    residual: Tensor,
    damping: Tensor,
    iterations: int,
    of_noise: Tensor | float = 1.0,
) -> Tensor:
    """Compute Aᵀ (A Aᵀ + diag(damping))⁻¹ residual by preconditioned conjugate gradients.

    The step sizes are constants to autograd, which makes the solver a linear map with a
    tame gradient.
    """
    stripes = of_noise * problem.stripe_variance() / IMAGE_ERROR**2
    precondition = Preconditioner(problem, damping, stripes)
    direction = precondition(residual)
    energy = problem.dot(residual, direction)
    total = problem.zeros()
    for remaining in reversed(range(iterations)):
        image, damped = problem.AT(direction), damping * direction
        if problem.hints.stripe_variance:
            damped = damped + stripes * direction.sum(-2, keepdim=True)
        curvature = problem.dot(image, image) + problem.dot(direction, damped)
        step = energy / curvature.clamp(min=1e-30)
        total.addcmul_(step, image)
        if remaining:
            residual = torch.addcmul(residual, step, problem.A(image).add_(damped), value=-1)
            del image, damped
            filtered = precondition(residual)
            previous, energy = energy, problem.dot(residual, filtered)
            direction = torch.addcmul(filtered, energy / previous.clamp(min=1e-30), direction)
            del filtered
    return total
