"""FISTA-Net: Xiang, Dong and Yang, IEEE Transactions on Medical Imaging 2021, 40, 1329."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctcli.base.runtime import mixed_precision
from ctcli.base.settings import Count, Natural, NonNegative
from ctcli.models.baselines.common import scaled
from ctcli.models.layers.basics import conv, crop_like, fold, pad_to, unfold, with_detail, zeroed
from ctcli.models.layers.descent import Descent
from ctcli.models.network import RESIDUAL_GAIN
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits
from ctcli.projector import Projector

_DENSEST = 0.3  # views for each pixel of the width, beyond which the filtered step is damped more
_MOST_EXCESS = 50.0  # with still more damping, the data no longer hold the image in place


class Proximal(nn.Module):
    """A learned transform, soft thresholding, and a learned inverse of that transform."""

    def __init__(self, filters: int, layers: int, folding: int) -> None:
        super().__init__()

        def transform() -> nn.Module:
            convolutions = [conv(filters, filters) for _ in range(layers)]
            for layer in convolutions:
                nn.init.xavier_normal_(layer.weight)
            return nn.Sequential(*[m for c in convolutions for m in (c, nn.ReLU(True))][:-1])

        self.folding, self.transform, self.inverse = folding, transform(), transform()
        self.head, self.tail = conv(2 * folding**2, filters), zeroed(conv(filters, folding**2))

    def forward(
        self, x: Tensor, threshold: Tensor, penalties: tuple[float, float]
    ) -> tuple[Tensor, Tensor | float]:
        """The next image, and the weighted penalties on asymmetry and on the coefficients' size."""
        with mixed_precision(x.device):
            features = self.head(fold(pad_to(with_detail(x), self.folding), self.folding))
            coefficients = self.transform(features)
            limit = threshold.to(coefficients.dtype)
            sparse = (coefficients - limit).relu() - (-limit - coefficients).relu()
            change = crop_like(unfold(self.tail(self.inverse(sparse)), self.folding), x).float()
            penalty: Tensor | float = 0.0
            if any(penalties):
                asymmetry = (self.inverse(coefficients) - features).float().square().mean()
                penalty = penalties[0] * asymmetry + penalties[1] * sparse.float().abs().mean()
        return (x + RESIDUAL_GAIN * change).relu(), penalty


@Traits.for_slices(features=56, sinograms=8, pairs=26, passes=2.5)
class FistaNet(nn.Module):
    """Unrolled FISTA, whose stages share one proximal network.

    Stage k's threshold, step and momentum are smooth functions of k, with two parameters each.
    """

    def __init__(
        self,
        stages: Count = 7,
        filters: Count = 32,
        layers: Count = 4,
        folding: Count = 1,
        data_iterations: Natural = 1,
        symmetry_weight: NonNegative = 0.01,
        sparsity_weight: NonNegative = 0.001,
    ) -> None:
        super().__init__()
        self.stages, self.penalties = stages, (symmetry_weight, sparsity_weight)
        self.proximal, self.descent = (
            Proximal(filters, layers, folding),
            Descent(1, data_iterations),
        )
        # Each is the slope and the intercept of a line in k, which passes through a softplus.
        self.threshold = nn.Parameter(torch.tensor([-0.5, -2.0]))
        self.step = nn.Parameter(torch.tensor([-0.2, 0.1]))
        self.momentum = nn.Parameter(torch.tensor([0.5, 0.0]))

    def forward(self, A: Projector, y: Tensor) -> Tensor:
        problem = _problem(A, y)
        return problem.attenuation(self._solve(problem, (0, 0))[0])

    def training_loss(self, A: Projector, y: Tensor, x: Tensor) -> Tensor:
        problem = _problem(A, y)
        image, penalty = self._solve(problem, self.penalties)
        return functional.mse_loss(image, x[:, None] / problem.scale) + penalty

    def _solve(
        self, problem: Problem, penalties: tuple[float, float]
    ) -> tuple[Tensor, Tensor | float]:
        def at(line: Tensor, stage: int) -> Tensor:
            return functional.softplus(line[0] * stage + line[1])

        x = ahead = problem.fbp(problem.y)
        total: Tensor | float = 0.0
        for stage in range(self.stages):
            descended = ahead + at(self.step, stage) * self.descent(problem, ahead, 0)
            previous = x
            x, penalty = self.proximal(descended, at(self.threshold, stage), penalties)
            momentum = 1 - at(self.momentum, 0) / at(self.momentum, stage)
            ahead, total = x + momentum * (x - previous), total + penalty
        return x, total


def _problem(A: Projector, y: Tensor) -> Problem:
    """The scan, with a weaker data step where its views are denser than those in training.

    The damping grows faster than in the other networks, or soft tissue would read too high.
    """
    density = A.sampling.views / max(A.sampling.image_size)
    excess = min(max(density / _DENSEST, 1) ** 2, _MOST_EXCESS)
    return replace(scaled(A, y, estimate_noise=True), excess_views=excess)
