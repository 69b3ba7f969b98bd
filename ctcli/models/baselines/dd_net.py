"""DD-Net: Zhang et al., IEEE Transactions on Medical Imaging 2018, 37, 1407."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctcli.base.settings import Count, Natural, NonNegative, Odd
from ctcli.imaging.similarity import ms_ssim
from ctcli.models.baselines.common import AfterFbp
from ctcli.models.layers.basics import Folded, conv, zeroed
from ctcli.models.layers.unet import ConvNormReLU
from ctcli.models.traits import Traits

_RANGE = 3.0  # of a patient's image, from air to dense bone, where soft tissue is 1


class DenseBlock(nn.Module):
    """Layers that each see the outputs of all before them, and a 1 × 1 convolution of all."""

    def __init__(
        self, channels: int, growth: int, bottleneck: int, layers: int, kernel: int, settle: int
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Sequential(
                ConvNormReLU(channels + n * growth, bottleneck, settle, 1),
                ConvNormReLU(bottleneck, growth, settle, kernel),
            )
            for n in range(layers)
        )
        self.transition = conv(channels + layers * growth, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = torch.cat([x, layer(x)], dim=1)
        return self.transition(x)


@Traits.for_slices(features=60, sinograms=8, pairs=3, passes=0.6)
class DdNet(AfterFbp):
    """FBP, corrected by an encoder of dense blocks and a decoder of deconvolutions."""

    def __init__(
        self,
        channels: Count = 16,
        growth: Count = 16,
        bottleneck: Count = 64,
        levels: Count = 4,
        layers: Count = 4,
        kernel: Odd = 5,
        first_kernel: Odd = 7,
        folding: Count = 1,
        settle: Natural = 0,
        ssim_weight: NonNegative = 0.1,
    ) -> None:
        blocks = [
            DenseBlock(channels, growth, bottleneck, layers, kernel, settle) for _ in range(levels)
        ]
        super().__init__(_Body(blocks, channels, kernel, first_kernel, folding, settle))
        self.ssim_weight = ssim_weight

    def distance(self, image: Tensor, target: Tensor) -> Tensor:
        """The mean squared error of images whose range is 1, plus a share of 1 − MS-SSIM."""
        error = functional.mse_loss(image, target)
        if not self.ssim_weight:
            return error
        return error / _RANGE**2 + self.ssim_weight * (1 - ms_ssim(image, target, _RANGE))


class _Body(Folded):
    def __init__(
        self,
        blocks: list[DenseBlock],
        channels: int,
        kernel: int,
        first_kernel: int,
        folding: int,
        settle: int,
    ) -> None:
        super().__init__(folding, len(blocks))
        joined = 2 * channels
        self.head, self.blocks = conv(2 * folding**2, channels, first_kernel), nn.ModuleList(blocks)
        # At a stride of 1, a deconvolution that keeps the image's size is a convolution.
        self.decoders = nn.ModuleList(
            nn.Sequential(
                ConvNormReLU(joined, joined, settle, kernel),
                ConvNormReLU(joined, channels, settle, 1),
            )
            for _ in blocks[1:]
        )
        last = zeroed(conv(joined, folding**2, 1))
        self.decoders.append(nn.Sequential(conv(joined, joined, kernel), nn.ReLU(True), last))

    def features(self, x: Tensor) -> Tensor:
        x, skips = self.head(x), []
        for block in self.blocks:
            skips.append(x)
            x = block(functional.max_pool2d(x, 2))
        for decoder in self.decoders:
            enlarged = functional.interpolate(x, scale_factor=2.0, mode="bilinear")
            x = decoder(torch.cat([enlarged.to(x.dtype), skips.pop()], dim=1))
        return x
