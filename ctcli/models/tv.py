"""Total variation: min ½‖A x − y‖²_W + weight · TV(x) over x ≥ 0, by FISTA.

W is close to (A Aᵀ + Σ / τ²)⁻¹. Without noise it is a ramp filter, which makes every frequency
converge at once. Where noise dominates it is τ² Σ⁻¹, the statistical weighting.
"""

import math

import torch
from torch import Tensor

from ctcli import progress
from ctcli.models.data_step import MODEL_ERROR, Preconditioner
from ctcli.models.norms import largest_eigenvalue
from ctcli.models.problem import Problem
from ctcli.models.total_variation import Denoiser

# Chosen on ct/val, with `python -m benchmarks.tune tv`.
FIRST_WEIGHT = 0.05
LAST_WEIGHT = 0.001
NOISE_WEIGHT = 0.1
TAU = 0.05
ANNEALED_SHARE = 0.7
DUAL_STEPS = 3


def tv(problem: Problem, iterations: int = 200, strength: float = 1.0) -> Tensor:
    floor = torch.full_like(problem.y[:1], MODEL_ERROR * problem.width)
    weigh = Preconditioner(problem, floor + problem.variance / TAU**2)
    step = 1 / problem.projector.keep(
        ("tv", floor.device), lambda: _curvature(problem.slice(0), floor)
    )
    last = strength * (LAST_WEIGHT + NOISE_WEIGHT * problem.noise_level())
    first = last.clamp(min=FIRST_WEIGHT)

    x = z = problem.zeros()
    denoise, t = Denoiser(x, DUAL_STEPS), 1.0
    for iteration in progress.steps(iterations):
        # A large weight removes streaks in few steps, and a small one then gives the detail back.
        weight = first * (last / first) ** min(1, (iteration + 1) / (ANNEALED_SHARE * iterations))
        descent = problem.AT(step * weigh(problem.y - problem.A(z)))
        x, previous = denoise(descent.add_(z), step * weight), x
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        z = torch.lerp(x, previous, (1 - before) / t)
    return x


def _curvature(problem: Problem, damping: Tensor) -> float:
    """Noise only lowers it, so one figure serves every slice."""
    weigh = Preconditioner(problem, damping)
    return largest_eigenvalue(lambda x: problem.AT(weigh(problem.A(x))), problem.zeros())
