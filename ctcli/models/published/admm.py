"""The frame of both ADMM networks: min ½‖A x − y‖² + λ‖z‖₁ with z = D x, unrolled.

Networks stand for D and Dᵀ, and are shared by all stages. The scalars are learned per stage.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ctcli.base.settings import Count, Natural, Real, Settings
from ctcli.models.layers.basics import with_detail
from ctcli.models.layers.descent import Descent
from ctcli.models.network import State, Unrolled, Widths
from ctcli.models.problem import Problem

# The papers' η = 2⁻⁵ is a full gradient step for a projector with this squared norm.
_SQUARED_NORM = 32


class AdmmConfig(Settings):
    """The size of an ADMM network, and its scalars' first values."""

    stages: Count
    channels: Widths
    levels: Count | None = None  # cuts `channels` short, or extends it by doubling
    folding: Count = 1
    features: Count = 1  # channels of z and β
    data_iterations: Natural = 0
    theta: Real = 2**-5
    eta: Real = 2**-5
    psi: Real = 2**-7
    gamma: Real = -1e-5
    earlier_z: bool = False  # the x step sees the z of the stage before

    def per_level(self, values: tuple[int, ...], growth: int = 1) -> list[int]:
        extra = range(1, (self.levels or 0) - len(values) + 1)
        return [*values, *(values[-1] * growth**n for n in extra)][: self.levels]


class Admm(Unrolled):
    """The update rule that both ADMM networks share."""

    def __init__(
        self, config: AdmmConfig, transform: nn.Module, transpose: nn.Module, **more: float
    ) -> None:
        super().__init__(config)
        self.transform, self.transpose = transform, transpose
        self.descent = Descent(config.stages, config.data_iterations)
        first = {key: getattr(config, key) for key in ("theta", "eta", "psi", "gamma")} | more
        self.scalars = nn.ParameterDict(
            {key: nn.Parameter(torch.full((config.stages,), value)) for key, value in first.items()}
        )

    def step_sizes(self) -> Iterator[nn.Parameter]:
        return self.scalars.parameters()

    def start_from(self, problem: Problem, x: Tensor) -> State:
        if self.config.data_iterations:
            x = x + self.descent(problem, x, 0)
        zeros = x.new_zeros(len(x), self.config.features, *x.shape[-2:])
        return {"x": x, "z": zeros, "beta": zeros}

    def z_step(self, z: Tensor, shifted: Tensor, stage: int) -> Tensor:
        """Update the sparse variable z, given `shifted`, which is D x + β."""
        raise NotImplementedError

    def advance(self, problem: Problem, state: State, stage: int) -> State:
        """Equation 9 of either paper, from its z step on, so that a stage ends with an image.

        z ← z_step(D x + β),  β ← β + γ (D x − z),  x ← x − θ Dᵀ (D x + β − z) − η Aᵀ (A x − y)

        With `earlier_z`, the order is β, x, z, and both x and z are made from the image before.
        """
        x, z, beta = state["x"], state["z"], state["beta"]
        theta, eta, gamma = (self.scalars[key][stage] for key in ("theta", "eta", "gamma"))
        sparse = self.transform(with_detail(x))
        if self.config.earlier_z:
            beta = beta + gamma * (sparse - z) * (stage > 0)
            gap, z = sparse + beta - z, self.z_step(z, sparse + beta, stage)
        else:
            z = self.z_step(z, sparse + beta, stage)
            beta = beta + gamma * (sparse - z)
            gap = sparse + beta - z
        regularised = x - theta * self.transpose(gap)
        # A filtered step undoes all of the error that it sees, so it must see the newer image.
        seen = regularised if self.config.data_iterations else x
        x = regularised + eta * _SQUARED_NORM * self.descent(problem, seen, stage)
        return {"x": x, "z": z, "beta": beta}
