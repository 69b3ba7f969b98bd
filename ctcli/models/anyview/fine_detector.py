"""Scans whose detector is much finer than the pixels asked for.

Such a detector sees edges that the pixels cannot hold, and fitting them anyway makes streaks.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.models import data_step
from ctcli.models.problem import Problem

_MOST_SPLITS = 4
_LARGEST_SIDE = 1024
_CLOSE_FIT_DAMPING = 0.01
_CLOSE_FIT_ITERATIONS = 24
# The residual that counts as explained, as a share of the sinogram's second difference over a
# pixel. On ct/val, data from the grid itself mostly leave under 0.01, and finer data 0.013 to 0.27.
_EXPLAINED = 0.012


def on_a_fitting_grid(solve: Callable[[Problem], Tensor], problem: Problem) -> Tensor:
    """Solve on pixels about as wide as the rays are apart, and average them.

    Data that the coarse grid does explain, as a simulation on it gives, are fitted closely on it.
    """
    room = _LARGEST_SIDE // max(problem.sampling.image_size)
    factor = min(round(1 / problem.sampling.ray_spacing), _MOST_SPLITS, room)
    x = solve(problem)
    if factor < 2:
        return x
    damping = data_step.damping(problem, of_model=_CLOSE_FIT_DAMPING)
    x = x + data_step.correction(problem, x, damping, _CLOSE_FIT_ITERATIONS)
    residual = problem.y - problem.A(x)
    detail = problem.y.diff(n=2) / problem.sampling.ray_spacing**2
    explained = problem.dot(residual, residual) <= _EXPLAINED**2 * problem.dot(detail, detail)
    if explained.all():
        return x
    return torch.where(explained, x, functional.avg_pool2d(solve(problem.refined(factor)), factor))
