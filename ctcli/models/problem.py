"""A scan in the units that every iterative method and network works in.

Lengths are in pixels, and the image is scaled so that its typical material is 1. One set of step
sizes and weights then serves a patient and a tooth alike.
"""

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.projector import Projector
from ctcli.projector.coarsening import Coarsening
from ctcli.projector.sampling import Sampling
from ctcli.projector.scale import typical_attenuation

_AT_ONCE = 2**19  # values, which then stay in the cache
_REAL_VARIANCE_FACTOR = 2.0


def _pieces(values: Tensor) -> tuple[Tensor, ...]:
    """A volume or its rays on the CPU in runs of planes, and anything else whole."""
    if values.ndim < 5 or values.device.type != "cpu":
        return (values,)
    return values.split(max(1, _AT_ONCE // values[:, :, 0].numel()), dim=2)


@dataclass(frozen=True)
class Hints:
    """What the survey of a measured scan knows beyond each ray's variance."""

    real_detector: bool = False  # the data hold small errors that no simulation has
    stripe_variance: float = 0.0  # the variance of a column's offset common to all views
    first_guess: Tensor | None = None  # attenuation per mm, for a scan that leaves much open
    scale: float | None = None  # the typical attenuation, where a scan is solved in slabs
    # How far a scintillator has blurred the noise: its power over a few elements, divided by its
    # power between neighbours. White noise has 1.
    noise_blur: float = 1.0
    # The largest variance of a measured ray, where some others are made up and hardly trusted.
    noisiest: float | None = None


@dataclass(frozen=True)
class Problem:
    """A batch of independent systems A x = y, each of which is solved as a whole.

    x is (batch, 1, *domain_shape) and y is (batch, 1, *range_shape), with the operator's shapes.
    A value that a system has one of is (batch, 1, 1, ...), and broadcasts against either.
    """

    projector: Projector
    y: Tensor
    variance: Tensor
    scale: Tensor  # of each system: the attenuation per mm that an image value of 1 means
    excess_views: float = 1.0  # how many times denser the scan is than a network was trained for
    hints: Hints = Hints()

    @classmethod
    def of(
        cls, projector: Projector, sinogram: Tensor, variance: Tensor, hints: Hints | None = None
    ) -> "Problem":
        """The problem for a batch of line integrals and their variances."""
        hints = hints or Hints()
        if hints.scale is None:
            scale = typical_attenuation(projector, sinogram).view(-1, *(1,) * sinogram.ndim)
        else:
            scale = sinogram.new_full((len(sinogram), *(1,) * sinogram.ndim), hints.scale)
        unit = scale * projector.sampling.pixel
        y, variance = sinogram[:, None] / unit, variance[:, None] / unit / unit
        return cls(projector, y, variance, scale, hints=hints)

    def __len__(self) -> int:
        return len(self.y)

    def slice(self, index: int) -> "Problem":
        part = slice(index, index + 1)
        return replace(self, y=self.y[part], variance=self.variance[part], scale=self.scale[part])

    def refined(self, factor: int) -> "Problem":
        """A copy of the problem with each pixel split into `factor` × `factor`."""
        projector, variance = self.projector.refined(factor), self.variance * factor**2
        return replace(self, projector=projector, y=self.y * factor, variance=variance)

    def distrusted(self) -> "Problem":
        """A copy with more variance, or a network draws a real detector's errors as structure."""
        return replace(self, variance=_REAL_VARIANCE_FACTOR * self.variance)

    def coarsened(self) -> "Problem":
        """A copy of a volume's problem on voxels twice as large, with its detector binned."""
        coarse = Coarsening.of(self.projector)
        zoom = self.sampling.pixel / coarse.projector.sampling.pixel
        y = coarse.projector.masked(coarse.rays(self.y) * zoom)
        variance = coarse.rays(self.variance) * (zoom**2 / coarse.elements)
        hints = replace(self.hints, stripe_variance=self.hints.stripe_variance / coarse.elements)
        return replace(self, projector=coarse.projector, y=y, variance=variance, hints=hints)

    @property
    def sampling(self) -> Sampling:
        return self.projector.sampling

    @property
    def width(self) -> float:
        """The image's side in pixels, which formulas call N."""
        return self.sampling.width

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of x and of y that one system spans."""
        return tuple(range(-len(self.projector.domain_shape), 0))

    def dot(self, *factors: Tensor) -> Tensor:
        """Each system's sum over a product of images or of sinograms. It has no gradient."""
        pieces = zip(*(_pieces(v.detach()) for v in torch.broadcast_tensors(*factors)), strict=True)
        return reduce(torch.add, (reduce(torch.mul, p).sum(self.axes, True) for p in pieces))

    def mean(self, values: Tensor) -> Tensor:
        """Each system's mean."""
        return values.mean(self.axes, keepdim=True)

    def noise(self) -> Tensor:
        """Each ray's variance, without the distrust of those that are made up."""
        if self.hints.noisiest is None:
            return self.variance
        return self.variance.minimum(self.hints.noisiest / (self.scale * self.sampling.pixel) ** 2)

    def noise_level(self) -> Tensor:
        """The noise of a ray through the object in each system, expressed as noise in a pixel."""
        weights = self.y.clamp(min=0) + 1e-12
        variance = self.mean(self.noise() * weights) / self.mean(weights)
        return (variance / self.width / self.sampling.rows_a_slice).sqrt()

    def zeros(self) -> Tensor:
        return self.y.new_zeros(len(self), 1, *self.projector.domain_shape)

    def start(self) -> Tensor:
        """The image at which an iterative method starts: the first guess, or else zero."""
        guess = self.hints.first_guess
        if guess is None:
            return self.zeros()
        mode = "bilinear" if len(self.axes) == 2 else "trilinear"
        resized = functional.interpolate(guess[:, None], self.projector.domain_shape, mode=mode)
        return resized / self.scale

    def stripe_variance(self) -> Tensor:
        """The stripes' variance, in the units of `variance`."""
        return self.hints.stripe_variance / (self.scale * self.sampling.pixel) ** 2

    def A(self, x: Tensor) -> Tensor:  # noqa: N802
        return self.projector(x).div_(self.sampling.pixel)

    def AT(self, sinogram: Tensor) -> Tensor:  # noqa: N802
        return self.projector.T(sinogram / self.sampling.pixel)

    def fbp(self, sinogram: Tensor) -> Tensor:
        return self.projector.fbp(sinogram * self.sampling.pixel)

    def ray_lengths(self) -> Tensor:
        """How far each ray runs inside the image, as a batch of one."""
        key = "lengths", self.y.device
        return self.projector.cached(key, lambda: self.A(self.zeros()[:1] + 1))

    def attenuation(self, x: Tensor) -> Tensor:
        return (x * self.scale)[:, 0]
