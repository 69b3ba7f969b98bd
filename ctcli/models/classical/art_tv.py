"""ART-TV (Sidky, Kao and Pan, 2006): a sweep over the views, then steepest descent on TV."""

from dataclasses import replace

from torch import Tensor

from ctcli.base import progress
from ctcli.models.classical.differences import divergence, gradient, magnitude
from ctcli.models.classical.sart import COST, sweeps
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits

# Chosen on ct/val: `python -m benchmarks.tune DATA art-tv` tries their neighbours.
STEP = 0.3  # each descent step's length, as a share of how far the sweep moved the image
DESCENT_STEPS = 10
SMOOTHING = 1e-3
_COST = replace(COST, volumes=14, iterations=30, pairs=7)


@Traits(_COST, replace(_COST, pairs=18), takes_first_guess=True)
def art_tv(problem: Problem, iterations: int = 30, strength: float = 1.0) -> Tensor:
    """Alternate a SART sweep with steps down the slope of TV."""
    x, sweep = problem.start(), sweeps(problem)
    for _ in progress.steps(iterations):
        x, before = sweep(problem, x), x
        distance = problem.dot(x - before, x - before).sqrt()
        for _ in range(DESCENT_STEPS):
            slopes = gradient(x)
            descent = divergence(slopes / (magnitude(slopes) + SMOOTHING))
            length = problem.dot(descent, descent).sqrt().clamp(min=1e-20)
            x = x + strength * STEP * distance / length * descent
    return x.clamp(min=0)
