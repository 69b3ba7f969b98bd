"""The steps toward the measured data that the papers' networks take."""

import torch
from torch import Tensor, nn

from ctcli.models import data_step
from ctcli.models.layers.basics import with_detail
from ctcli.models.norms import largest_eigenvalue
from ctcli.models.problem import Problem


class Descent(nn.Module):
    """A data step. With no `iterations` it is Aᵀ (y − A x) / ‖A‖², which suits every geometry.

    Otherwise it is the filtered step of `data_step.correction`, with each stage's damping learned.
    """

    def __init__(self, stages: int, iterations: int) -> None:
        super().__init__()
        self.iterations = iterations
        self.trust = nn.Parameter(torch.zeros(stages, 2)) if iterations else None

    def forward(self, problem: Problem, x: Tensor, stage: int) -> Tensor:
        if self.trust is None:
            return problem.AT(problem.y - problem.A(x)) / squared_norm(problem)
        return _filtered_step(problem, x, self.iterations, *self.trust[stage].exp())


def made_consistent(problem: Problem, x: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """The image after a filtered data step, if `iterations` > 0, and a network's input from it."""
    if not iterations:
        return x, with_detail(x)
    step = _filtered_step(problem, x, iterations)
    return x + step, torch.cat([with_detail(x + step), 10 * step], dim=1)


def _filtered_step(
    problem: Problem,
    x: Tensor,
    iterations: int,
    of_noise: Tensor | float = 1.0,
    of_model: Tensor | float = 1.0,
) -> Tensor:
    """The filtered data step, with more damping where the views are denser than in training.

    Dense views let the step fit the projector's own errors, which ring and shift soft tissue. A
    network has learned to undo that only as far as it was trained.
    """
    damping = data_step.damping(problem, of_noise, of_model * problem.excess_views**2)
    return data_step.correction(problem, x, damping, iterations)


def squared_norm(problem: Problem) -> Tensor:
    """The operator's squared norm ‖A‖², which is measured once and cached."""

    def measure() -> Tensor:
        return largest_eigenvalue(lambda x: problem.AT(problem.A(x)), problem.slice(0))

    return problem.projector.cached(("norm", problem.y.device), measure)
