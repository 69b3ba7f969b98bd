"""A residual U-Net with no normalisation, which a condition vector can steer."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctcli.models.layers.basics import Folded, Pointwise, conv, zeroed


class ResBlock(nn.Module):
    """Two convolutions and a skip. A condition scales and shifts the first."""

    def __init__(self, channels: int, conditions: int = 0) -> None:
        super().__init__()
        self.first, self.second = conv(channels, channels), conv(channels, channels)
        nn.init.kaiming_normal_(self.first.weight)
        self.steer = zeroed(nn.Linear(conditions, 2 * channels)) if conditions else None

    def forward(self, x: Tensor, condition: Tensor | None = None) -> Tensor:
        weight, bias = self.first.weight, self.first.bias
        if self.steer is not None:
            # Folded into the weights, the condition costs no pass over the features.
            gain, shift = self.steer(condition).float().chunk(2)
            weight, bias = weight * (1 + gain[:, None, None, None]), shift + self.first.bias
        return self.second(functional.conv2d(x, weight, bias, padding=1).relu_()).add_(x)


class ResUNet(Folded):
    """A U-Net of residual blocks, which gives zeros until it is trained."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        channels: Sequence[int],
        folding: tuple[int, int],
        conditions: int = 0,
    ) -> None:
        super().__init__(folding, len(channels) - 1)
        cells = folding[0] * folding[1]
        self.head = conv(inputs * cells, channels[0])
        self.encoders = nn.ModuleList(ResBlock(width, conditions) for width in channels)
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in pairwise(channels))
        self.ups = nn.ModuleList(Pointwise(b, 4 * a) for a, b in pairwise(channels))
        self.decoders = nn.ModuleList(ResBlock(width, conditions) for width in channels[:-1])
        self.tail = zeroed(conv(channels[0], outputs * cells))

    def features(
        self, x: Tensor, condition: Tensor | None = None, extra: Tensor | None = None
    ) -> Tensor:
        """Run the U-Net on folded pixels, with `extra` added to the first layer's features."""
        x, skips = self.head(x.contiguous(memory_format=torch.channels_last)), []
        x = x if extra is None else x + extra
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(x, condition))
            x = down(skips[-1])
        x = self.encoders[-1](x, condition)
        for level in reversed(range(len(skips))):
            x = self.decoders[level](enlarge(self.ups[level](x), skips[level]), condition)
        return self.tail(x)


def enlarge(x: Tensor, skip: Tensor) -> Tensor:
    """Pixel shuffle plus the skip, in one pass that keeps each pixel's channels together."""
    slices, channels, rows, columns = skip.shape
    cells = x.permute(0, 2, 3, 1).reshape(slices, rows // 2, columns // 2, 2, 2 * channels)
    fine = skip.permute(0, 2, 3, 1).reshape(slices, rows // 2, 2, columns // 2, 2 * channels)
    total = fine + cells.transpose(2, 3)
    return total.reshape(slices, rows, columns, channels).permute(0, 3, 1, 2)
