"""Explaining the rays through metal, less the body's share of them, by an image of the metal alone.

Everything is a batch of systems, and each system is fitted by itself.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.projector import Projector

_SMOOTHING = 5  # elements, over which the misfit is averaged, because voxels cannot hold an edge
_GRADIENT_STEPS, _IMAGE_STEPS = 8, 15
_STRONGEST = 1.2  # the most that the longest path is stretched, as a share of its length


def total(values: Tensor) -> Tensor:
    """Each system's sum, in a shape that broadcasts against it."""
    return values.sum(tuple(range(1, values.ndim)), keepdim=True)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """The ratio of each system's two sums."""
    return total(top) / total(bottom).clamp(min=1e-30)


@dataclass(frozen=True)
class MetalFit:
    """Fits on the voxels where `outline` is 1. `weights` says what each ray counts for."""

    projector: Projector
    outline: Tensor
    weights: Tensor

    def hardening(self, rays: Tensor, curve: Tensor) -> tuple[Tensor, Tensor]:
        """The multiple of `curve` to add so that the metal best explains the rays, and the misfit.

        Hardening that the metal's own voxels can absorb, such as the cupping of one round pin,
        draws no streak. It has no effect on this fit, so nothing is assumed of the metal's values.
        """
        linear, quadratic = self._unexplained(rays), self._unexplained(curve)
        strength = ratio(-linear * quadratic, quadratic.square()).clamp(0, _STRONGEST)
        return strength, linear.addcmul_(strength, quadratic)

    def image(self, rays: Tensor, start: Tensor) -> Tensor:
        """The image with no negative values that best explains the rays, by accelerated SIRT."""
        A, weights = self.projector, self.weights.square()
        step = self.outline / A.T(weights * A(self.outline)).clamp(min=1e-20)
        x = z = start * self.outline
        for n in range(_IMAGE_STEPS):
            x, previous = A.T(A(z).sub_(rays).mul_(weights)).mul_(-step).add_(z).relu_(), x
            z = previous.lerp_(x, 1 + n / (n + 3))
        return x

    def _unexplained(self, rays: Tensor) -> Tensor:
        """What is left of some rays after a fit by conjugate gradients, smoothed and weighted."""
        A, left = self.projector, self.weights * _smoothed(rays)
        direction, energy = torch.zeros_like(self.outline), torch.ones_like(total(rays))
        for _ in range(_GRADIENT_STEPS):
            gradient = A.T(_smoothed(self.weights * left)).mul_(self.outline)
            previous, energy = energy, total(gradient.square())
            direction = gradient.addcmul_(energy / previous.clamp(min=1e-30), direction)
            change = _smoothed(A(direction)).mul_(self.weights)
            left.addcmul_(energy / total(change.square()).clamp(min=1e-30), change, value=-1)
        return left


def _smoothed(rays: Tensor) -> Tensor:
    lines = rays.reshape(1, -1, rays.shape[-1])
    return functional.avg_pool1d(lines, _SMOOTHING, 1, _SMOOTHING // 2).view(rays.shape)
