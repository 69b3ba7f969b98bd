"""A U-Net for a stack of adjacent slices, which never holds the features of more than a few."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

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
            # With the channels last, each part of a run is a matrix, and nothing is copied for it.
            own = x.permute(0, 2, 3, 1)
            before = own[:1] if last is None else last
            after = own[-1:] if run is None else run[-1][:1].permute(0, 2, 3, 1)
            x, last = (
                self._mixed(own, _rises(before, own, after)).permute(0, 3, 1, 2),
                own[-1:].clone(),
            )
            del own, before, after
            yield [*skips, x]

    def _mixed(self, own: Tensor, rises: Tensor) -> Tensor:
        biases: list[Any] = [self.below.bias, self.above.bias]
        mixed = (own + (biases[0] + biases[1]).to(own.dtype)).flatten(0, 2)
        for layer, part in ((self.below, rises[:-1]), (self.above, rises[1:])):
            mixed.addmm_(part.flatten(0, 2), layer.weight.flatten(1).T.to(own.dtype))
        return mixed.view(own.shape)


def _rises(before: Tensor, run: Tensor, after: Tensor) -> Tensor:
    """The differences from each slice to the next, from the one before a run to the one after."""
    if torch.is_grad_enabled():
        return torch.cat([before, run, after]).diff(dim=0)
    rises = run.new_empty(len(run) + 1, *run.shape[1:])
    torch.sub(run[:1], before, out=rises[:1])
    torch.sub(run[1:], run[:-1], out=rises[1:-1])
    torch.sub(after, run[-1:], out=rises[-1:])
    return rises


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
