"""SART (Andersen and Kak, 1984): one view at a time, with no negative values."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits

RELAXATION = 1.0
_MOST_SUBSETS = 128
_MOST_VOLUME_SUBSETS = 16  # each update is a pass over the whole volume
_FLOOR = 0.1  # of the largest sum. Other orbits resample by a cubic, whose weights can cancel.
_KEPT_VALUES = 2**26

COST = Cost(6.3, 7.6, iterations=20, pairs=3, subsets=_MOST_SUBSETS, kept_values=_KEPT_VALUES)


class Sweeps:
    """One SART update for each view in turn. Where there are many, several share an update."""

    def __init__(self, problem: Problem) -> None:
        A, sampling = problem.projector, problem.sampling
        most = _MOST_VOLUME_SUBSETS if sampling.is_volume else _MOST_SUBSETS
        subsets = np.array_split(A.scattered_views(), min(sampling.views, most))
        self.parts = [(views.tolist(), A.subset(views)) for views in subsets]
        self._floor = 0.0 if sampling.is_circle else _FLOOR
        self._pixel_weights: dict[int, Tensor] = {}

    def __call__(self, problem: Problem, x: Tensor) -> Tensor:
        """x ← max(x + λ Aᵀ ((y − A x) / A 1) / Aᵀ 1, 0), with A the views of one update."""
        pixel = problem.sampling.pixel
        y, lengths = problem.y * pixel, problem.ray_lengths() * pixel
        for number, (views, A) in enumerate(self.parts):
            residual = y[..., views, :] - A(x)
            update = A.T(residual * _inverse(lengths[..., views, :], self._floor))
            x = x.addcmul(update, self._pixel_weight(number, residual)).clamp_(min=0)
        return x

    def _pixel_weight(self, number: int, like: Tensor) -> Tensor:
        """The pixel weights λ / Aᵀ 1, which are cached for as many updates as fit in memory."""
        weight = self._pixel_weights.get(number)
        if weight is None:
            A = self.parts[number][1]
            weight = RELAXATION * _inverse(A.T(like.new_ones(A.range_shape)), self._floor)
            if (number + 1) * weight.numel() <= _KEPT_VALUES:
                self._pixel_weights[number] = weight
        return weight


def sweeps(problem: Problem) -> Sweeps:
    """The operator's Sweeps, made once."""
    return problem.projector.cached(("sart", problem.y.device), lambda: Sweeps(problem))


def _inverse(sums: Tensor, floor: float) -> Tensor:
    return (sums > 1e-6 * sums.max()) / torch.maximum(sums, floor * sums.max()).clamp(min=1e-20)


@Traits(COST, replace(COST, pairs=14), takes_first_guess=True)
def sart(problem: Problem, iterations: int = 20) -> Tensor:
    """Run SART sweeps over all views, from the first guess or an empty image."""
    x, sweep = problem.start(), sweeps(problem)
    for _ in progress.steps(iterations):
        x = sweep(problem, x)
    return x
