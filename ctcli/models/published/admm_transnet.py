"""ADMM-TransNet: Wang et al., Tomography 2025."""

from typing import Self

from pydantic import model_validator
from torch import Tensor

from ctcli.base.settings import Count, Positive
from ctcli.models.layers.basics import zeroed
from ctcli.models.layers.restormer import Body, Restormer
from ctcli.models.network import State, Widths
from ctcli.models.problem import Problem
from ctcli.models.published.admm import Admm, AdmmConfig


class Config(AdmmConfig):
    blocks: Widths
    heads: Widths
    expansion: Positive = 8 / 3
    kernel: Count = 3
    wide_decoder: bool = True
    shared_body: bool = True  # D and Dᵀ differ only in their first and last layers

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.channels) == len(self.blocks) == len(self.heads) or self.kernel % 2 == 0:
            raise ValueError(
                "channels, blocks and heads need the same length, and kernel must be odd"
            )
        if any(
            width % heads or width % 4
            for width, heads in zip(self.channels, self.heads, strict=True)
        ):
            raise ValueError("each of channels must be a multiple of 4 and of its heads")
        return self


class AdmmTransnet(Admm):
    """Unrolled ADMM with a transformer as the transform and another as its transpose."""

    CONFIG = Config

    def __init__(self, config: Config) -> None:
        def body() -> Body:
            levels = (
                config.per_level(config.channels, 2),
                config.per_level(config.blocks),
                config.per_level(config.heads),
            )
            return Body(*levels, config.expansion, config.kernel, config.wide_decoder)

        width, first = config.channels[0], body()
        transpose = Restormer(
            config.features, 1, width, first if config.shared_body else body(), config.folding
        )
        zeroed(transpose.tail)
        super().__init__(
            config, Restormer(2, config.features, width, first, config.folding), transpose
        )

    def start(self, problem: Problem) -> State:
        return self.start_from(problem, problem.fbp(problem.y))

    def z_step(self, z: Tensor, shifted: Tensor, stage: int) -> Tensor:
        """Soft thresholding by ψ."""
        return shifted.sign() * (shifted.abs() - self.scalars["psi"][stage]).clamp(min=0)
