"""A data step that changes each voxel in proportion to how uncertain it is.

With W the voxels' variances and D the rays', the step is W Aᵀ (A W Aᵀ + D)⁻¹ (y − A x). Few views
cannot settle every voxel, but they can settle the few at the edges that W leaves open.
"""

from typing import Any

import torch
from torch import Tensor

from ctcli.models.data_step import Preconditioner
from ctcli.models.problem import Problem


class _System:
    """The matrix A W Aᵀ + D, with the stripes' damping on each column's mean over the views."""

    def __init__(self, problem: Problem, weights: Tensor, damping: Tensor, stripes: Tensor) -> None:
        self.problem, self.weights, self.damping, self.stripes = problem, weights, damping, stripes
        # The matrix is near to S (A Aᵀ + D / S²) S, where S² is the mean weight along each ray.
        # A kernel that interpolates by cubics can make that negative beside a large weight.
        along = problem.A(weights).div_(problem.ray_lengths().clamp(min=1e-3))
        along.clamp_(weights.amin(problem.axes, True), weights.amax(problem.axes, True))
        self.precondition = Preconditioner(
            problem, damping / along, stripes / problem.mean(along), robust=True
        )
        self.precondition.gain *= along.rsqrt_()

    def solve(self, residual: Tensor, iterations: int, keep: bool) -> tuple[Tensor, Tensor | None]:
        """Aᵀ λ for the λ that solves the system by conjugate gradients, and with `keep` λ too."""
        problem, direction = self.problem, self.precondition(residual)
        energy, total = problem.dot(residual, direction), problem.zeros()
        solution = torch.zeros_like(residual) if keep else None
        for remaining in reversed(range(iterations)):
            image, damped = problem.AT(direction), self.damping * direction
            if problem.hints.stripe_variance:
                damped += self.stripes * direction.sum(-2, keepdim=True)
            curvature = problem.dot(image, image, self.weights) + problem.dot(direction, damped)
            step = energy / curvature.clamp(min=1e-30)
            total.addcmul_(step, image)
            if solution is not None:
                solution.addcmul_(step, direction)
            if remaining:
                change = problem.A(image.mul_(self.weights)).add_(damped)
                residual = torch.addcmul(residual, step, change, value=-1, out=change)
                del image, damped
                filtered = self.precondition(residual)
                previous, energy = energy, problem.dot(residual, filtered)
                direction = filtered.addcmul_(energy / previous.clamp(min=1e-30), direction)
        return total, solution


class _Step(torch.autograd.Function):
    """The step, differentiated as if it were solved exactly. That takes one more solve."""

    @staticmethod
    def forward(
        context: Any, residual: Tensor, weights: Tensor, damping: Tensor, *rest: Any
    ) -> Tensor:
        problem, stripes, iterations = rest
        system, is_trained = (
            _System(problem, weights, damping, stripes),
            any(context.needs_input_grad),
        )
        image, solution = system.solve(residual, iterations, is_trained)
        if not is_trained:
            return image.mul_(weights)
        context.kept = system, image, solution, iterations
        return image * weights

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        system, image, solution, iterations = context.kept
        back, dual = system.solve(system.problem.A(gradient * system.weights), iterations, True)
        return dual, image * (gradient - back), -solution * dual, None, None, None


def weighted_step(
    problem: Problem,
    residual: Tensor,
    weights: Tensor,
    damping: Tensor,
    stripes: Tensor,
    iterations: int,
) -> Tensor:
    """The step for an image with this residual. `stripes` is as `Preconditioner` takes it."""
    return _Step.apply(residual, weights, damping, problem, stripes.detach(), iterations)
