"""Conjugate gradients on the least-squares problem, from zero. Stopping early is its only prior."""

from torch import Tensor

from ctcli.base import progress
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits


@Traits(Cost(5, 8.2, iterations=40, pairs=0.9), takes_first_guess=True)
def cgls(problem: Problem, iterations: int = 40) -> Tensor:
    """Solve the normal equations Aᵀ A x = Aᵀ y by conjugate gradients."""
    x = problem.start()
    residual = problem.y - problem.A(x)
    direction = gradient = problem.AT(residual)
    energy = problem.dot(gradient, gradient)
    for _ in progress.steps(iterations):
        projected = problem.A(direction)
        step = energy / problem.dot(projected, projected).clamp(min=1e-30)
        x, residual = x + step * direction, residual - step * projected
        gradient = problem.AT(residual)
        previous, energy = energy, problem.dot(gradient, gradient)
        direction = gradient + energy / previous.clamp(min=1e-30) * direction
    return x
