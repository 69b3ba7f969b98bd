"""What real detectors do to a scan, as far as a repair leaves it."""

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from ctcli.imaging.noise import Noise
from ctcli.imaging.volume import Array
from ctcli.projector import Projector
from ctcli.training.objects import log_uniform


def smooth_errors(clean: Array, random: Generator) -> Array:
    """Beam hardening of up to 10%, and a background."""
    peak, error = max(float(clean.max()), 1e-9), np.zeros_like(clean)
    if random.random() < 0.6:
        error -= log_uniform(random, 0.01, 0.1) * clean * (clean / peak - 0.7)
    if random.random() < 0.5:
        knots = random.normal(size=(random.integers(1, 5), random.integers(2, 5)))
        background = ndimage.zoom(
            knots, np.divide(clean.shape[-2:], knots.shape), order=1, mode="nearest", grid_mode=True
        )
        error += log_uniform(random, 3e-4, 6e-3) * peak * background
    return error


def lasting_shading(projector: Projector, error: Tensor, image: Tensor) -> Tensor:
    """What smooth errors do to the object itself, which no network can know or undo."""
    shading = projector.fbp(error, "hann").cpu().numpy()
    solid = (image > 0.1 * image.mean()).float().cpu().numpy()
    width = image.shape[-1] / 32
    blurred, share = (
        ndimage.gaussian_filter(v, width, axes=(-2, -1)) for v in (shading * solid, solid)
    )
    return torch.from_numpy(solid * blurred / share.clip(min=0.1)).to(image.device)


def measured(clean: Array, noise: Noise, random: Generator) -> Array:
    """With noise that a scintillator may have blurred, and with stripes and stray rays."""
    grain = noise.add(clean, random) - clean
    if random.random() < 0.6:
        grain = ndimage.gaussian_filter1d(grain, random.uniform(0.4, 1.2))
    return with_marks(clean, grain, random)


def with_marks(clean: Array, grain: Array, random: Generator) -> Array:
    """With the noise `grain`, and at times with stripes, stray rays and a wobbling stage."""
    peak = float(clean.max())
    if random.random() < 0.6:
        stripes = random.normal(size=(*clean.shape[:-2], 1, clean.shape[-1]))
        stripes = ndimage.gaussian_filter1d(stripes, log_uniform(random, 0.2, 4))
        stripes *= 1 + 5 * (random.random(stripes.shape) < 0.01)
        grain = grain + log_uniform(random, 1e-4, 3e-3) * peak * stripes / stripes.std()
    if random.random() < 0.4:
        stray = random.random(clean.shape) < log_uniform(random, 1e-4, 3e-3)
        sizes = random.exponential(log_uniform(random, 0.01, 0.15) * peak, clean.shape)
        grain = grain + stray * sizes * random.choice([-1, -1, -1, 1], clean.shape)
    if random.random() < 0.3:  # a stage that wobbles
        shifts = random.normal(0, log_uniform(random, 0.03, 0.25), (clean.shape[-2], 1))
        grain = grain + shifts * np.gradient(clean, axis=-1)
    return (clean + grain).astype(np.float32)


def misjudged(variance: Tensor, random: Generator) -> Tensor:
    """By up to four times."""
    return variance * log_uniform(random, 0.25, 4)
