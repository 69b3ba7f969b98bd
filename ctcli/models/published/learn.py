"""LEARN (Chen et al., 2018): gradient descent, with a small CNN a stage as the prior."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ctcli.base.settings import Count, Natural, Odd, Settings
from ctcli.models.layers.basics import Folded, conv, with_detail, zeroed
from ctcli.models.layers.descent import Descent
from ctcli.models.network import RESIDUAL_GAIN, State, Unrolled
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits


class Config(Settings):
    stages: Count
    filters: Count = 48
    kernel: Odd = 5
    folding: Count = 1
    data_iterations: Natural = 0


class Experts(Folded):
    """One stage's three convolutions, which stand for the prior's gradient."""

    def __init__(self, config: Config) -> None:
        super().__init__(config.folding)
        cells, width, size = config.folding**2, config.filters, config.kernel
        last = zeroed(conv(width, cells, size))
        self.layers = nn.Sequential(
            conv(2 * cells, width, size),
            nn.ReLU(True),
            conv(width, width, size),
            nn.ReLU(True),
            last,
        )

    def features(self, x: Tensor) -> Tensor:
        return self.layers(x)


@Traits.for_slices(features=28, sinograms=8, pairs=33, passes=2.1)
class Learn(Unrolled):
    """Unrolled gradient descent with a learned prior."""

    CONFIG = Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.experts = nn.ModuleList(Experts(config) for _ in range(config.stages))
        self.descent = Descent(config.stages + 1, config.data_iterations)
        self.steps = nn.Parameter(torch.ones(config.stages))

    def step_sizes(self) -> Iterator[nn.Parameter]:
        return iter([self.steps])

    def start(self, problem: Problem) -> State:
        x = problem.zeros()
        return {"x": self.descent(problem, x, -1) if self.config.data_iterations else x}

    def advance(self, problem: Problem, state: State, stage: int) -> State:
        """Take the step x ← x − λ Aᵀ (A x − y) − CNN(x)."""
        x = state["x"]
        regularised = x - RESIDUAL_GAIN * self.experts[stage](with_detail(x))
        seen = regularised if self.config.data_iterations else x
        return {"x": regularised + self.steps[stage] * self.descent(problem, seen, stage)}
