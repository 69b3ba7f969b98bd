"""ART-TV (Sidky, Kao and Pan, 2006): a sweep over the views, then steepest descent on TV."""

from torch import Tensor

from ctcli import progress
from ctcli.models.data_step import dot
from ctcli.models.problem import Problem
from ctcli.models.sart import sweeps
from ctcli.models.total_variation import divergence, gradient, magnitude

# Chosen on ct/val: `python -m benchmarks.tune DATA art-tv` tries their neighbours.
STEP = 0.3  # each descent step's length, as a share of how far the sweep moved the image
DESCENT_STEPS = 10
SMOOTHING = 1e-3


def art_tv(problem: Problem, iterations: int = 30, strength: float = 1.0) -> Tensor:
    x, sweep = problem.zeros(), sweeps(problem)
    for _ in progress.steps(iterations):
        x, before = sweep(problem, x), x
        distance = dot(x - before, x - before).sqrt()
        for _ in range(DESCENT_STEPS):
            slopes = gradient(x)
            descent = divergence(slopes / (magnitude(slopes) + SMOOTHING))
            x = (
                x
                + strength
                * STEP
                * distance
                / dot(descent, descent).sqrt().clamp(min=1e-20)
                * descent
            )
    return x.clamp(min=0)
