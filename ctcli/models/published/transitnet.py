"""TransItNet: Wang et al., CT Theory and Applications, doi:10.15953/j.ctta.2025.044."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional

from ctcli.base.settings import AnyCase, Count, Natural, Settings
from ctcli.models.layers import window_attention as windows
from ctcli.models.layers.basics import Folded, conv, with_detail, zeroed
from ctcli.models.layers.descent import Descent
from ctcli.models.layers.res_unet import ResBlock
from ctcli.models.network import RESIDUAL_GAIN, State, Unrolled, Widths
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits


class Config(Settings):
    stages: Count = 4
    base: Count
    channels: Widths
    layers: Annotated[tuple[Natural, ...], Field(max_length=8)]  # transformers in each encoder
    heads: Count = 8
    window: Count = 8
    mlp_ratio: Count = 4
    groups: Count = 32
    folding: Count = 1
    consistency_channels: Count = 32
    data_iterations: Natural = 0
    attention: Annotated[Literal["linear", "softmax", "none"], AnyCase] = "linear"
    data_consistency: Annotated[Literal["learned", "fixed"], AnyCase] = "learned"

    @model_validator(mode="after")
    def _check(self) -> Self:
        indivisible = any(width % self.heads for width in self.channels)
        if len(self.layers) != len(self.channels) or indivisible:
            raise ValueError(
                "layers needs one entry for each of channels, and heads must divide each of "
                "channels"
            )
        return self


class Level(nn.Module):
    """Two convolutions with group normalisation, then window transformers."""

    def __init__(self, inputs: int, width: int, layers: int, config: Config) -> None:
        super().__init__()
        self.skip = nn.Identity() if inputs == width else conv(inputs, width, 1)
        norm = nn.GroupNorm(math.gcd(config.groups, width), width)
        self.convs = nn.Sequential(conv(inputs, width), norm, nn.ReLU(True), conv(width, width))

        def transformer() -> nn.Module:
            linear = config.attention == "linear"
            attention = windows.WindowAttention(width, config.heads, config.window, linear=linear)
            return windows.TransformerLayer(width, attention, windows.mlp(width, config.mlp_ratio))

        count = 0 if config.attention == "none" else layers
        self.transformer = nn.Sequential(*(transformer() for _ in range(count)))

    def forward(self, x: Tensor) -> Tensor:
        x = self.skip(x) + self.convs(x)
        return self.transformer(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class Fusion(nn.Module):
    """Windowed attention with queries from the skip and keys from the decoder (equations 6, 7)."""

    def __init__(self, width: int, config: Config) -> None:
        super().__init__()
        self.config = config
        self.query, self.key_value = nn.Linear(width, width), nn.Linear(width, 2 * width)
        self.join = conv(2 * width, width, 1)

    def forward(self, skip: Tensor, x: Tensor) -> Tensor:
        size, heads, (rows, columns) = self.config.window, self.config.heads, x.shape[-2:]
        low, high = (
            functional.pad(t.permute(0, 2, 3, 1), (0, 0, 0, -columns % size, 0, -rows % size))
            for t in (skip, x)
        )
        asking, answering = (windows.partition(t, size).flatten(0, 1) for t in (low, high))
        (query,) = windows.split_heads(self.query(asking), 1, heads)
        key, value = windows.split_heads(self.key_value(answering), 2, heads)
        linear = self.config.attention == "linear"
        attend = windows.linear_attention if linear else functional.scaled_dot_product_attention
        mixed = windows.join_heads(attend(query, key, value))
        answer = windows.merge(mixed, low, size)[:, :rows, :columns]
        return self.join(torch.cat([skip, answer.permute(0, 3, 1, 2)], dim=1))


class TieNet(Folded):
    def __init__(self, config: Config) -> None:
        super().__init__(config.folding, len(config.channels))
        widths, layers = config.channels, config.layers
        self.head = conv(2 * config.folding**2, config.base)
        self.encoders = nn.ModuleList(
            Level(a, b, n, config)
            for (a, b), n in zip(pairwise([config.base, *widths]), layers, strict=True)
        )
        self.bottleneck = Level(widths[-1], widths[-1], layers[-1], config)
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(b, a, 3, 2, 1, 1) for a, b in pairwise([*widths, widths[-1]])
        )
        self.fusions = nn.ModuleList(
            Fusion(width, config) for width in widths if config.attention != "none"
        )
        self.decoders = nn.ModuleList(Level(2 * width, width, 0, config) for width in widths)
        self.tail = zeroed(conv(widths[0], config.folding**2, 1))

    def features(self, x: Tensor) -> Tensor:
        x, skips = self.head(x), []
        for encoder in self.encoders:
            skips.append(encoder(x))
            x = functional.max_pool2d(skips[-1], 2)
        x = self.bottleneck(x)
        for level in reversed(range(len(skips))):
            x = self.ups[level](x)
            skip = self.fusions[level](skips[level], x) if self.fusions else skips[level]
            x = self.decoders[level](torch.cat([skip, x], dim=1))
        return self.tail(x)


class WeightMap(Folded):
    """The weight map before its sigmoid (equations 10, 11), by channel and spatial attention."""

    def __init__(self, config: Config) -> None:
        super().__init__(config.folding)
        width = config.consistency_channels
        self.extract = nn.Sequential(
            conv(2 * config.folding**2, width), nn.ReLU(True), ResBlock(width)
        )
        self.channel = nn.Sequential(
            conv(width, max(1, width // 4), 1), nn.ReLU(True), conv(max(1, width // 4), width, 1)
        )
        self.spatial, self.tail = conv(2, 1, 7), zeroed(conv(width, config.folding**2, 1))

    def features(self, x: Tensor) -> Tensor:
        x = self.extract(x)
        mean, peak = x.mean((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        x = x * ((self.channel(mean) + self.channel(peak)) / 2).sigmoid()
        pooled = torch.cat([x.mean(1, keepdim=True), x.amax(1, keepdim=True)], dim=1)
        return self.tail(x * self.spatial(pooled).sigmoid())


@Traits.for_slices(features=122, sinograms=10, pairs=20, passes=6.8)
class TransItNet(Unrolled):
    """Stages of a network with linear attention and a learned data step."""

    CONFIG = Config
    PHASES = ("enhancer", "whole")

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.enhancer = TieNet(config)
        self.descent = Descent(config.stages + 1, config.data_iterations)
        self.scalars = nn.ParameterDict()
        if config.data_consistency == "learned":
            self.maps = nn.ModuleList(WeightMap(config) for _ in range(config.stages))
            local = torch.tensor([[1.0, 0.5]] * config.stages)  # α and β
            self.scalars["local"] = nn.Parameter(local)
            self.scalars["overall"] = nn.Parameter(torch.tensor([1.0, 0.0]))  # w and b

    def step_sizes(self) -> Iterator[nn.Parameter]:
        return self.scalars.parameters()

    def start(self, problem: Problem) -> State:
        x = problem.fbp(problem.y)
        return {"x": x + self.descent(problem, x, -1) if self.config.data_iterations else x}

    def enhance(self, x: Tensor) -> Tensor:
        return x + RESIDUAL_GAIN * self.enhancer(with_detail(x))

    def advance(self, problem: Problem, state: State, stage: int) -> State:
        """TIENet, then equations 9 and 12: x ← x + w (α W ⊙ d + β d) + b d, for the descent d."""
        x = self.enhance(state["x"])
        d = self.descent(problem, x, stage)
        if self.config.data_consistency == "fixed":
            return {"x": x + d}
        (alpha, beta), (w, b) = self.scalars["local"][stage], self.scalars["overall"]
        weight = self.maps[stage](torch.cat([x, 20 * d], dim=1)).sigmoid()
        return {"x": x + (w * (alpha * weight + beta) + b) * d}

    def loss(self, problem: Problem, target: Tensor, phase: str) -> Tensor:
        x = self.enhance(self.start(problem)["x"]) if phase == "enhancer" else self(problem)
        return functional.mse_loss(x, target)
