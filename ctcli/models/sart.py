"""SART (Andersen and Kak, 1984): one view at a time, with no negative values."""

import numpy as np
from torch import Tensor

from ctcli import progress
from ctcli.models.problem import Problem
from ctcli.projector import Projector

RELAXATION = 1.0
_MOST_SUBSETS = 128
_KEPT_VALUES = 2**26


def view_order(angles: np.ndarray) -> list[int]:
    """Steps of the golden ratio, so that each view is far from the few before it."""
    scattered = np.argsort(np.argsort(np.arange(len(angles)) * (5**0.5 - 1) / 2 % 1))
    return np.argsort(angles % 180, kind="stable")[scattered].tolist()


class Sweeps:
    """Past 128 views, several share an update."""

    def __init__(self, problem: Problem) -> None:
        geometry, backend = problem.projector.geometry, problem.projector.backend
        angles = geometry.view_angles()
        subsets = [
            views.tolist()
            for views in np.array_split(view_order(angles), min(len(angles), _MOST_SUBSETS))
        ]
        self.parts = [
            (views, Projector(geometry.replace(angles=angles[views]), backend)) for views in subsets
        ]
        self.coverage: dict[int, Tensor] = {}

    def __call__(self, problem: Problem, x: Tensor) -> Tensor:
        pixel = problem.projector.geometry.pixel
        y, lengths = problem.y * pixel, problem.ray_lengths() * pixel
        for number, (views, A) in enumerate(self.parts):
            weight = self.coverage.get(number)
            if weight is None:
                weight = RELAXATION * _inverse(A.T(lengths[:, :, views] * 0 + 1))
                if (number + 1) * weight.numel() <= _KEPT_VALUES:
                    self.coverage[number] = weight
            x = x.addcmul(
                A.T((y[:, :, views] - A(x)) * _inverse(lengths[:, :, views])), weight
            ).clamp_(min=0)
        return x


def sweeps(problem: Problem) -> Sweeps:
    return problem.projector.keep(("sart", problem.y.device), lambda: Sweeps(problem))


def _inverse(sums: Tensor) -> Tensor:
    return (sums > 1e-6 * sums.max()) / sums.clamp(min=1e-20)


def sart(problem: Problem, iterations: int = 20) -> Tensor:
    x, sweep = problem.zeros(), sweeps(problem)
    for _ in progress.steps(iterations):
        x = sweep(problem, x)
    return x
