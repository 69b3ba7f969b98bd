"""FBPConvNet (Jin et al., 2017): a residual U-Net after FBP."""

from torch import Tensor

from ctcli.base.settings import Count, Natural, Settings
from ctcli.models.layers.basics import with_detail, zeroed
from ctcli.models.layers.unet import UNet
from ctcli.models.network import RESIDUAL_GAIN, Network, Widths
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits


class Config(Settings):
    channels: Widths
    folding: Count = 1
    settle: Natural = 0


@Traits.for_slices(features=52, sinograms=8, pairs=3, passes=0.6)
class FbpConvNet(Network):
    """FBP, plus a U-Net's correction of it."""

    CONFIG = Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.unet = UNet(2, 1, config.channels, config.folding, config.settle)
        zeroed(self.unet.tail)

    def forward(self, problem: Problem) -> Tensor:
        x = problem.fbp(problem.y)
        return x + RESIDUAL_GAIN * self.unet(with_detail(x))
