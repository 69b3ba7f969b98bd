"""Minimising `tv`'s objective by ADMM with z = ∇x, which the ADMM networks unroll."""

import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.models.classical.differences import divergence, gradient, magnitude
from ctcli.models.classical.tv import objective
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits

# Chosen on ct/val: `python -m benchmarks.tune DATA admm-tv` tries their neighbours.
THRESHOLD = 0.1  # weight / ρ
INNER_ITERATIONS = 3


@Traits(Cost(23, 8.2, iterations=50, pairs=5), takes_first_guess=True)
def admm_tv(problem: Problem, iterations: int = 50, strength: float = 1.0) -> Tensor:
    """Alternate a few conjugate-gradient steps on x with shrinking its gradient."""
    weigh, weights = objective(problem, iterations, strength)
    x = problem.start()
    target, dual = gradient(x), gradient(problem.zeros())  # z − β, and β
    pull = problem.AT(weigh(problem.y - problem.A(x)))  # Aᵀ W (y − A x)
    for iteration in progress.steps(iterations):
        penalty = weights[iteration] / THRESHOLD
        direction = residual = pull + penalty * divergence(gradient(x) - target)
        energy = problem.dot(residual, residual)
        for _ in range(INNER_ITERATIONS):  # conjugate gradients on the x step
            data = problem.AT(weigh(problem.A(direction)))
            applied = data - penalty * divergence(gradient(direction))
            step = energy / problem.dot(direction, applied).clamp(min=1e-30)
            x, pull, residual = x + step * direction, pull - step * data, residual - step * applied
            previous, energy = energy, problem.dot(residual, residual)
            direction = torch.addcmul(residual, energy / previous.clamp(min=1e-30), direction)
        shifted = gradient(x) + dual
        dual = shifted * (THRESHOLD / magnitude(shifted).clamp(min=THRESHOLD))
        target = shifted - 2 * dual
    return x.clamp(min=0)
