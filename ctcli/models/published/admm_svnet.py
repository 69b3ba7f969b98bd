"""ADMM-SVNet: Wang, Li and Chen, Photonics 2022, 9, 186."""

from torch import Tensor

from ctcli.base.settings import Count, Natural, Odd, Real
from ctcli.models.layers.basics import zeroed
from ctcli.models.layers.unet import UNet
from ctcli.models.network import State
from ctcli.models.problem import Problem
from ctcli.models.published.admm import Admm, AdmmConfig
from ctcli.models.traits import Traits


class Config(AdmmConfig):
    phi: Real = 2**-7
    settle: Natural = 0
    kernel: Odd = 3
    filters: Count | None = None  # in the first level. The others keep their proportion to it.


@Traits.for_slices(features=70, sinograms=10, pairs=33, passes=6)
class AdmmSvnet(Admm):
    """Unrolled ADMM with a U-Net as the transform and another as its transpose."""

    CONFIG = Config

    def __init__(self, config: Config) -> None:
        widths = config.per_level(config.channels, 2)
        widths = [max(1, width * (config.filters or widths[0]) // widths[0]) for width in widths]
        shape = widths, config.folding, config.settle, config.kernel
        transpose = UNet(config.features, 1, *shape)
        zeroed(transpose.tail)
        super().__init__(config, UNet(2, config.features, *shape), transpose, phi=config.phi)

    def start(self, problem: Problem) -> State:
        return self.start_from(problem, problem.zeros())

    def z_step(self, z: Tensor, shifted: Tensor, stage: int) -> Tensor:
        """Take the gradient step z ← z + ψ (D x + β − z) − φ sgn(z)."""
        psi, phi = self.scalars["psi"][stage], self.scalars["phi"][stage]
        return z + psi * (shifted - z) - phi * z.sign()
