"""How closely an image is fitted to its data, which depends on whether its grid can explain them.

A fine detector sees edges that the pixels cannot hold, and fitting them anyway makes streaks.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import progress
from ctcli.models import data_step
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Problem

_MOST_SPLITS = 4
LARGEST_SIDE = 1024
_OVERSAMPLED = 0.75  # pixels between rays, under which the data show whether the grid explains them
_CLOSE_FIT_DAMPING = 0.01
_CLOSE_FIT_ITERATIONS = 24
# The residual that counts as explained, as a share of the sinogram's second difference over a
# pixel. On ct/val, data from the grid itself mostly leave under 0.01, and finer data 0.013 to 0.27.
_EXPLAINED = 0.012
# The same share before a close fit, and for a volume after it. Finer data leave over 0.2.
_NEARLY, _VOLUME_EXPLAINED = 0.15, 0.04
_VOLUME_ITERATIONS, _VOLUME_STRENGTH = 50, 0.5


def _is_explained(problem: Problem, x: Tensor, share: float) -> Tensor:
    residual = problem.y - problem.A(x)
    detail = problem.y.diff(n=2) / problem.sampling.ray_spacing**2
    return problem.dot(residual, residual) <= share**2 * problem.dot(detail, detail)


def fitted_to_exact_data(problem: Problem, x: Tensor) -> Tensor:
    """A volume after some steps of weak `tv`, if its grid explains data that have no noise.

    The network has learned to leave room for a detector's errors, which such data do not have.
    """
    if x.is_meta or problem.variance.any() or not _is_explained(problem, x, _NEARLY).any():
        return x
    hints = replace(problem.hints, first_guess=problem.attenuation(x))
    with progress.watched(lambda fraction: None):
        closer = tv(replace(problem, hints=hints), _VOLUME_ITERATIONS, _VOLUME_STRENGTH)
    return torch.where(_is_explained(problem, closer, _VOLUME_EXPLAINED), closer, x)


def on_a_fitting_grid(solve: Callable[[Problem], Tensor], problem: Problem) -> Tensor:
    """Solve on pixels about as wide as the rays are apart, and average them.

    Data that the coarse grid does explain, as a simulation on it gives, are fitted closely on it.
    """
    room = LARGEST_SIDE // max(problem.sampling.image_size)
    factor = min(round(1 / problem.sampling.ray_spacing), _MOST_SPLITS, room)
    x = solve(problem)
    is_oversampled = problem.sampling.ray_spacing < _OVERSAMPLED and not x.is_meta
    if factor < 2 and not (is_oversampled and _is_explained(problem, x, _NEARLY).any()):
        return x
    damping = data_step.damping(problem, of_model=_CLOSE_FIT_DAMPING)
    fitted = x + data_step.correction(problem, x, damping, _CLOSE_FIT_ITERATIONS)
    explained = _is_explained(problem, fitted, _EXPLAINED)
    if factor >= 2 and not explained.all():
        x = functional.avg_pool2d(solve(problem.refined(factor)), factor)
    return torch.where(explained, fitted, x)
