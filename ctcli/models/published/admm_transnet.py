"""ADMM-TransNet: Wang et al., Tomography 2025."""

from typing import Annotated, Literal, Self

from pydantic import model_validator
from torch import Tensor

from ctcli.base.settings import AnyCase, Count, Positive
from ctcli.models.layers.basics import zeroed
from ctcli.models.layers.restormer import Body, Design, Restormer
from ctcli.models.network import State, Widths
from ctcli.models.problem import Problem
from ctcli.models.published.admm import Admm, AdmmConfig
from ctcli.models.traits import Traits


class Config(AdmmConfig):
    blocks: Widths
    heads: Widths
    expansion: Positive = 8 / 3
    kernel: Count = 3
    wide_decoder: bool = True
    shared_body: bool = True  # D and Dᵀ differ only in their first and last layers
    table_levels: bool = False  # `levels` picks a row of the paper's Table 3
    attention: Annotated[Literal["mdta", "mta"], AnyCase] = "mdta"
    feed_forward: Annotated[Literal["gdfn", "fn"], AnyCase] = "gdfn"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.channels) == len(self.blocks) == len(self.heads) or self.kernel % 2 == 0:
            raise ValueError(
                "channels, blocks and heads need the same length, and kernel must be odd"
            )
        levels = zip(self.channels, self.heads, strict=True)
        if any(width % heads or width % 4 for width, heads in levels):
            raise ValueError("each of channels must be a multiple of 4 and of its heads")
        return self

    def structure(self) -> tuple[list[int], list[int], list[int]]:
        """Each level's channels, blocks and heads."""
        if self.table_levels and (self.levels or 0) > 2:
            between = (self.levels or 0) - 2
            return [48, *[96] * between, 192], [4, *[6] * between, 8], [1, *[4] * between, 8]
        channels = self.per_level(self.channels, 2)
        return channels, self.per_level(self.blocks), self.per_level(self.heads)


@Traits.for_slices(features=74, sinograms=10, pairs=26, passes=7)
class AdmmTransnet(Admm):
    """Unrolled ADMM with a transformer as the transform and another as its transpose."""

    CONFIG = Config

    def __init__(self, config: Config) -> None:
        def body() -> Body:
            kinds = config.attention == "mdta", config.feed_forward == "gdfn"
            design = Design(config.expansion, config.kernel, *kinds)
            return Body(*config.structure(), design, config.wide_decoder)

        width, first = config.structure()[0][0], body()
        second = first if config.shared_body else body()
        transpose = Restormer(config.features, 1, width, second, config.folding)
        zeroed(transpose.tail)
        transform = Restormer(2, config.features, width, first, config.folding)
        super().__init__(config, transform, transpose)

    def start(self, problem: Problem) -> State:
        return self.start_from(problem, problem.fbp(problem.y))

    def z_step(self, z: Tensor, shifted: Tensor, stage: int) -> Tensor:
        """Soft thresholding by ψ."""
        return shifted.sign() * (shifted.abs() - self.scalars["psi"][stage]).clamp(min=0)
