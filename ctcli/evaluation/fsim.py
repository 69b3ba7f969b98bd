"""The feature similarity index (Zhang et al., 2011), with Kovesi's phase congruency."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

_WAVELENGTHS = (6, 12, 24, 48)
_ORIENTATIONS = 4
_BANDWIDTH, _ANGULAR_OVERLAP = 0.55, 1.2
_PHASE_CONSTANT, _GRADIENT_CONSTANT = 0.85, 160.0


def fsim(a: Tensor, b: Tensor) -> Tensor:
    """The FSIM of two images, which are scaled so that the data's range is 1."""
    binning = max(1, round(min(a.shape) / 256))
    pair = functional.avg_pool2d(255 * torch.stack([a, b]).float(), binning)
    scharr = pair.new_tensor([[3, 0, -3], [10, 0, -10], [3, 0, -3]]) / 16
    kernels = torch.stack([scharr, scharr.T])[:, None]
    slopes = functional.conv2d(pair[:, None], kernels, padding=1).norm(dim=1)
    phases = torch.stack([_phase_congruency(image) for image in pair])
    weight = phases.amax(0) + 1e-12
    similarity = _likeness(phases, _PHASE_CONSTANT) * _likeness(slopes, _GRADIENT_CONSTANT)
    return (similarity * weight).sum() / weight.sum()


def _likeness(pair: Tensor, constant: float) -> Tensor:
    return (2 * pair[0] * pair[1] + constant) / (pair.square().sum(0) + constant)


@lru_cache(maxsize=2)
def _log_gabor(rows: int, columns: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Filters (orientations, scales, rows, columns), and for each orientation the factor that turns
    the smallest filter's noise power into that of the sum over scales."""
    y, x = (torch.fft.fftfreq(n, 1 - n % 2 / n, dtype=torch.float64) for n in (rows, columns))
    radius, angle = torch.hypot(y[:, None], x), torch.atan2(-x, y[:, None])
    logs = torch.stack([(radius * wavelength).log() for wavelength in _WAVELENGTHS])
    radial = torch.exp(-logs.square() / (2 * math.log(_BANDWIDTH) ** 2))
    radial = radial / (1 + (radius / 0.45) ** 30)
    directions = torch.arange(_ORIENTATIONS)[:, None, None] * math.pi / _ORIENTATIONS
    off = (angle - directions + math.pi) % math.tau - math.pi
    angular = torch.exp(-((off * _ORIENTATIONS * _ANGULAR_OVERLAP / math.pi) ** 2) / 2)
    filters = angular[:, None] * radial
    summed = torch.fft.ifft2(filters.sum(1)).real.square().sum((1, 2)) * rows * columns
    gain = summed / filters[:, 0].square().sum((1, 2))
    return filters.float().to(device), gain.float().to(device)


def _phase_congruency(image: Tensor) -> Tensor:
    filters, gain = _log_gabor(*image.shape, image.device)
    responses = torch.fft.ifft2(torch.fft.fft2(image) * filters)
    total = responses.sum(1, keepdim=True)
    aligned = responses * (total / (total.abs() + 1e-4)).conj()
    energy = (aligned.real - aligned.imag.abs()).sum(1)
    # The noise's energy is Rayleigh distributed. Its mean and two deviations are taken off.
    power = responses[:, 0].abs().square().flatten(1).median(1).values / math.log(2)
    factor = math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2)
    threshold = (power * gain).sqrt() * factor / 1.7
    above_noise = (energy - threshold[:, None, None]).clamp(min=0).sum(0)
    return above_noise / (responses.abs().sum((0, 1)) + 1e-7)
