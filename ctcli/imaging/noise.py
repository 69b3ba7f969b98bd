"""The noise of a transmission measurement: adding it, predicting it and estimating it."""

from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor
from torch.nn import functional

from ctcli.base.settings import NonNegative, Real, Settings, validate
from ctcli.base.textfile import Document
from ctcli.imaging.volume import Array

MEDIAN_DEVIATION = 0.6745  # the median absolute value of a standard normal variable
_MOST_PHOTONS = 1e15
_LEVELS = 8
_FEWEST_SAMPLES = 400


class Noise(Settings):
    """A dose: `photons` a ray in the open beam (None for no noise), and a variance in counts²."""

    photons: Annotated[Real, Field(ge=1, le=_MOST_PHOTONS)] | None = None
    electronic_noise: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.electronic_noise and self.photons is None:
            raise ValueError("electronic noise is a variance in counts, so it needs photons too")
        return self

    def averaged(self, rays: int) -> "Noise":
        """The noise of the mean of this many rays."""
        if self.photons is None or rays == 1:
            return self
        photons = min(self.photons * rays, _MOST_PHOTONS)
        return self.changed(photons=photons, electronic_noise=self.electronic_noise * rays)

    def add(self, sinogram: Array, random: np.random.Generator) -> Array:
        if self.photons is None:
            return sinogram
        counts = random.poisson(self.photons * np.exp(-sinogram.astype(np.float64).clip(min=-5)))
        measured = counts + random.normal(0, np.sqrt(self.electronic_noise), counts.shape)
        return np.log(self.photons / measured.clip(min=1)).astype(np.float32)


def noise_from(photons: float | None, electronic_noise: float = 0.0) -> Noise:
    """A checked Noise from the user's numbers."""
    values = {"photons": photons, "electronic_noise": electronic_noise}
    return validate(Noise, Document("noise", values))


def told_noise(photons: float | None, electronic_noise: float) -> Noise | None:
    """The dose that a user states, or None if it is to be estimated."""
    stated = photons is not None or electronic_noise
    return noise_from(photons, electronic_noise) if stated else None


def ray_variance(sinogram: Tensor, noise: Noise | None) -> Tensor:
    """Each ray's variance (..., views, detectors), from `noise` or else estimated."""
    if noise is not None and noise.photons is None:
        return torch.zeros_like(sinogram)
    if sinogram.ndim > 3:
        return ray_variance(sinogram.flatten(0, -3), noise).view_as(sinogram)
    # The level is smoothed, so that a ray's own noise does not decide how far it is trusted.
    level = sinogram
    if sinogram.shape[-1] > 4:
        level = functional.avg_pool1d(sinogram, 5, 1, 2, count_include_pad=False)
    if noise is None or noise.photons is None:
        estimates = [_estimate(*pair) for pair in zip(sinogram.cpu(), level.cpu(), strict=True)]
        return torch.stack(estimates).to(sinogram.device)
    counts = (noise.photons * torch.exp(-level.clamp(min=-5))).clamp(min=1)
    return ((counts + noise.electronic_noise) / counts**2).clamp(max=1)


def _estimate(sinogram: Tensor, level: Tensor) -> Tensor:
    """Estimate each ray's variance from fourth differences along the detector.

    They hold all of the noise and the object's finest detail, so in each band of line integrals p
    they bound the noise from above. White, photon and electronic noise grow as 1, exp(p) and
    exp(2p). Each is taken as large as every band allows.
    """
    if sinogram.shape[-1] < 8:
        return torch.zeros_like(sinogram)
    rough = torch.diff(sinogram.double(), n=4).flatten().abs() / 70**0.5
    depth = level[:, 2:-2].flatten().double()
    keep = slice(None, None, len(depth) // 100_000 | 1)
    depth, order = depth[keep].sort()
    bands = max(1, min(_LEVELS, len(depth) // _FEWEST_SAMPLES))
    rough, depth = rough[keep][order], depth.clamp(-5, 30)
    pairs = list(zip(rough.chunk(bands), depth.chunk(bands), strict=True))
    variance = torch.zeros_like(sinogram)
    for power in (0, 1, 2):
        medians = [(r * torch.exp(-power * p / 2)).median() for r, p in pairs]
        spreads = torch.stack(medians) / MEDIAN_DEVIATION
        # A scanner may blank or clip its air. That says nothing of the rays through the object.
        if len(spreads) > 2 and (spreads == 0).any() and is_white(sinogram, level):
            spreads = spreads[spreads > 0]
        if len(spreads):
            term = spreads.min() ** 2 * torch.exp(power * level.double().clamp(-5, 30))
            variance = torch.maximum(variance, (term.clamp(max=1) if power else term).float())
    return variance


def is_white(sinogram: Tensor, level: Tensor, share: float = 0.75) -> bool:
    """Whether the object's rays are as rough at the detector's limit as they are an octave lower.

    Noise is. An object's own detail falls off with frequency.
    """
    inside = level[:, 4:-4] > 0.25 * level.max()
    if inside.sum() < _FEWEST_SAMPLES:
        return False
    fine = torch.diff(sinogram, n=4)[:, 2:-2]
    s = sinogram
    coarse = s[:, 8:] - 4 * s[:, 6:-2] + 6 * s[:, 4:-4] - 4 * s[:, 2:-6] + s[:, :-8]
    return bool(fine[inside].abs().median() > share * coarse[inside].abs().median())
