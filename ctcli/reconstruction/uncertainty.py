"""Each voxel's expected error, by the equivariant bootstrap (Tachella and Pereyra, 2024).

The image is scanned again at angles between the measured ones, with the scan's noise, and solved by
the same method. Where the two images differ, the views do not settle the object. That cannot show
what the first image has lost altogether, so the map is scaled: by a factor that suits simulations,
or on a measured scan by how far the method misses views that it was not given.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.models import data_step
from ctcli.models.problem import Problem
from ctcli.projector import Projector

SMOOTHING = 1.5  # pixels, over which squared differences are averaged
# The true error over the bootstrap's, chosen on ct/val. FBP's streaks grow in a second pass.
_FACTOR, _DIRECT_FACTOR = 1.55, 0.55
# A share of the variance is spread widely, and another evenly, for the texture that an image lacks.
_BROAD, _BIN, _OF_BROAD, _OF_MEAN = 8.0, 4, 0.3, 0.08
_HELD_OUT, _FEWEST_VIEWS = 8, 12  # one view in so many is held out, of a scan that has enough
_CORRECTIONS = (0.5, 3.5)  # the range by which views that are held out may change the factor
_NOISE_ERROR = 0.3  # a share of the noise's variance, by which its estimate may be off

Solve = Callable[[Projector, Tensor, Tensor], Tensor]  # from data and variances to images


@dataclass(frozen=True)
class Bootstrap:
    """A batch of systems and a way to solve them. `trust` is the variance that the method is told.

    `variance` is that of the noise alone, and `seeds` has a number for each system.
    """

    solve: Solve
    projector: Projector
    data: Tensor
    variance: Tensor
    trust: Tensor
    seeds: range

    def deviations(self, images: Tensor, is_measured: bool, is_direct: bool) -> Tensor:
        """The expected error of the systems' images, as one standard deviation."""
        turned, noise = self.projector.between_views(), self._noise()
        factor = _DIRECT_FACTOR if is_direct else _FACTOR
        made = turned(images).add_(noise)
        if not (is_measured and self.projector.sampling.views >= _FEWEST_VIEWS):
            del noise
            return _local(self.solve(turned, made, self.trust) - images).mul_(factor)
        held = np.zeros(self.projector.geometry.views, bool)
        held[_HELD_OUT // 2 :: _HELD_OUT] = True
        left_out = self.projector.subset(np.flatnonzero(held))
        energy = _Energy(left_out, self.data[..., held, :], self.trust[..., held, :])
        floor = energy(noise[..., held, :])
        del noise
        missed = energy(
            self.data[..., held, :] - left_out(self._from(~held, self.projector, self.data))
        )
        difference = self._from(~held, turned, made) - images
        predicted = energy(turned.subset(np.flatnonzero(held))(difference))
        # Where noise hides both, the factor stays near to that of a simulation.
        doubt = _NOISE_ERROR * floor + 1e-30
        squared = ((missed - floor).clamp(min=0) + doubt * factor**2) / (predicted + doubt)
        return squared.sqrt().clamp(*(factor * end for end in _CORRECTIONS)) * _local(difference)

    def _from(self, given: np.ndarray, projector: Projector, data: Tensor) -> Tensor:
        """The images from only some of the views."""
        part = projector.subset(np.flatnonzero(given))
        return self.solve(part, data[..., given, :], self.trust[..., given, :])

    def _noise(self) -> Tensor:
        shape = self.projector.range_shape
        draws = [
            np.random.default_rng(seed).standard_normal(shape, np.float32) for seed in self.seeds
        ]
        noise = torch.from_numpy(np.stack(draws)).to(self.data.device)
        return self.projector.masked(noise.mul_(self.variance.sqrt()))


class _Energy:
    """Each system's sum of squares in some rays, with frequencies weighted as in an image."""

    def __init__(self, projector: Projector, data: Tensor, variance: Tensor) -> None:
        self.problem = Problem.of(projector, data, variance)
        self.weigh = data_step.Preconditioner(
            self.problem, data_step.damping(self.problem), robust=True
        )

    def __call__(self, rays: Tensor) -> Tensor:
        return self.problem.dot(rays[:, None], self.weigh(rays[:, None]))[:, 0]


def usual_highest(deviations: np.ndarray) -> float:
    """Where a picture's scale of errors should end. The few in metal are far above it."""
    most, nearly_all = np.percentile(deviations, (95, 99.5))
    return float(min(nearly_all, 3 * most) or nearly_all)


def _local(difference: Tensor) -> Tensor:
    """The root mean square near each voxel. Errors are not found exactly where they are."""
    near = _gaussian(difference.square_(), SMOOTHING)[:, None]
    shape, axes = near.shape[2:], tuple(range(2, near.ndim))
    binned = functional.interpolate(near, [-(-side // _BIN) for side in shape], mode="area")
    broad = _gaussian(binned[:, 0], _BROAD / _BIN)[:, None]
    broad = _OF_BROAD * broad + _OF_MEAN * near.mean(axes, keepdim=True)
    broad = functional.interpolate(
        broad, shape, mode="bilinear" if len(shape) == 2 else "trilinear"
    )
    return broad.add_(near, alpha=1 - _OF_BROAD).sqrt_()[:, 0]


def _gaussian(images: Tensor, deviation: float) -> Tensor:
    """A batch of slices or of volumes, blurred along every axis."""
    axes = tuple(range(1, images.ndim))
    smooth = scipy.ndimage.gaussian_filter(images.cpu().numpy(), deviation, truncate=3, axes=axes)
    return torch.from_numpy(smooth).to(images.device)
