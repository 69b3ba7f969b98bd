"""Total variation: min ½‖A x − y‖²_W + weight · TV(x) over x ≥ 0, by FISTA.

W is close to (A Aᵀ + Σ / τ²)⁻¹. Without noise it is a ramp filter, which makes every frequency
converge at once. Where noise dominates it is τ² Σ⁻¹, the statistical weighting.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import progress
from ctcli.models.classical.differences import Denoiser
from ctcli.models.data_step import MODEL_ERROR, Preconditioner
from ctcli.models.norms import largest_eigenvalue
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits

# Chosen on ct/val: `python -m benchmarks.tune DATA tv` tries their neighbours. They are the
# best on volumes/val too: `python -m benchmarks.cone_quality DATA tune`.
FIRST_WEIGHT = 0.1
GUESS_WEIGHT = 0.003  # replaces it after a first guess, whose outline a large one would flatten
LAST_WEIGHT = 0.001
NOISE_WEIGHT = 0.04
PRIOR = 2.0  # weight / τ²: what TV counts for against the log-likelihood
EDGE_ERROR = 0.06  # of the sinogram's second difference: what pixels cannot model at a sharp edge
ANNEALED_SHARE = 0.85
DUAL_STEPS = 3


def sharpness(rays: Tensor) -> Tensor:
    """The largest second difference at each ray and its two neighbours along the detector."""
    second = functional.pad(rays.diff(n=2).abs_(), (2, 2))
    return torch.maximum(torch.maximum(second[..., :-2], second[..., 1:-1]), second[..., 2:])


def objective(
    problem: Problem, iterations: int, strength: float
) -> tuple[Preconditioner, list[Tensor]]:
    """The data weighting W, and each iteration's TV weight, which falls to suit the noise.

    A large weight removes streaks in few steps, and a small one then gives the detail back.
    """
    usual = LAST_WEIGHT + NOISE_WEIGHT * problem.noise_level()
    variance = sharpness(problem.y).mul_(EDGE_ERROR).square_().add_(problem.variance)
    damping = variance.mul_(PRIOR / usual).add_(MODEL_ERROR * problem.width)
    weigh = Preconditioner(problem, damping, problem.stripe_variance() * PRIOR / usual)
    last = strength * usual
    first = last.clamp(min=FIRST_WEIGHT if problem.hints.first_guess is None else GUESS_WEIGHT)
    shares = (min(1, (n + 1) / (ANNEALED_SHARE * iterations)) for n in range(iterations))
    return weigh, [first * (last / first) ** share for share in shares]


@Traits(Cost(6, 8.2, 200, first_pairs=12, on_a_gpu=2), joins_rows=True, takes_first_guess=True)
@torch.no_grad()
def tv(problem: Problem, iterations: int = 200, strength: float = 1.0) -> Tensor:
    """Minimise the TV objective by accelerated proximal gradient steps, as TV's weight falls."""
    weigh, weights = objective(problem, iterations, strength)
    step = 1 / largest_eigenvalue(lambda v: problem.AT(weigh(problem.A(v))), problem)
    x = problem.start().contiguous()
    z, denoise, t = x.clone(), Denoiser(x, DUAL_STEPS, problem.sampling.slices_a_pixel), 1.0
    for iteration in progress.steps(iterations):
        # The two images take turns in two buffers, because fresh memory costs a page fault a page.
        slope = problem.AT(weigh(problem.A(z).sub_(problem.y)))
        descent = torch.addcmul(z, slope, -step, out=slope)
        x, previous = denoise(descent, step * weights[iteration], out=z), x
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        z = previous.lerp_(x, 1 - (1 - before) / t)
        del slope, descent
    return x
