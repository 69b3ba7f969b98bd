"""A U-Net for a stack of adjacent slices, which never holds the features of more than a few."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ctcli.models.layers.basics import Pointwise, zeroed
from ctcli.models.layers.res_unet import ResUNet, enlarge

# A run is some adjacent slices: their skip connections so far, and then their features.
Run = list[Tensor]


class Exchange(nn.Module):
    """A layer that adds to each slice a learned mix of its differences from its two neighbours."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.below, self.above = (zeroed(Pointwise(channels, channels)) for _ in range(2))

    def forward(self, runs: Iterator[Run]) -> Iterator[Run]:
        """Yield each run updated, reading one ahead. The end slices are their own neighbours."""
        run: Run | None = next(runs)
        last = None
        while run is not None:
            *skips, x = run
            run = next(runs, None)
            ends = x[:1] if last is None else last, x[-1:] if run is None else run[-1][:1]
            rises = torch.cat([x[:1] - ends[0], x[1:] - x[:-1], ends[1] - x[-1:]])
            last = x[-1:].clone()
            x = self.below(rises[:-1]).add_(self.above(rises[1:])).add_(x)
            del rises, ends
            yield [*skips, x]


class StackUNet(ResUNet):
    """A `ResUNet` with an `Exchange` before each block, which does nothing until it is trained."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        channels: Sequence[int],
        folding: tuple[int, int],
        conditions: int = 0,
    ) -> None:
        super().__init__(inputs, outputs, channels, folding, conditions)
        self.exchanges = nn.ModuleList(map(Exchange, [*channels, *reversed(channels[:-1])]))

    def stream(self, heads: Iterable[Tensor], condition: Tensor | None = None) -> Iterator[Tensor]:
        """Yield the outputs for runs of first-layer features. The runs' lengths have no effect."""
        exchanges = iter(self.exchanges)

        def through(block: nn.Module, runs: Iterator[Run]) -> Iterator[Run]:
            return ([*run[:-1], block(run[-1], condition)] for run in next(exchanges)(runs))

        runs: Iterator[Run] = ([x] for x in heads)
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            runs = map(partial(_down, down), through(encoder, runs))
        runs = through(self.encoders[-1], runs)
        for level in reversed(range(len(self.ups))):
            runs = through(self.decoders[level], map(partial(_up, self.ups[level]), runs))
        return (self.tail(run[0]) for run in runs)


def _down(layer: Callable[[Tensor], Tensor], run: Run) -> Run:
    return [*run, layer(run[-1])]


def _up(layer: Callable[[Tensor], Tensor], run: Run) -> Run:
    return [*run[:-2], enlarge(layer(run[-1]), run[-2])]
