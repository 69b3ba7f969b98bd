"""Filtered back projection, of the measured views or of interpolated ones."""

import math

import torch
from torch import Tensor

from ctcli.models.data_step import filter_views
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits
from ctcli.projector.fbp import fft_length
from ctcli.projector.interpolation import extend
from ctcli.projector.sampling import Sampling

_MOST_FACTOR = 16
_RESOLVED = 1.5  # elements a pixel, up to which interpolation is smoothing enough


def without_aliasing(y: Tensor, sampling: Sampling) -> Tensor:
    """The views averaged over a pixel's width, where a finer detector's noise would alias."""
    elements = 1 / sampling.ray_spacing
    if elements <= _RESOLVED:
        return y
    frequencies = torch.fft.rfftfreq(fft_length(2 * y.shape[-1]))
    response = torch.sinc(frequencies * math.sqrt(elements**2 - _RESOLVED**2))  # MPS has no sinc
    return filter_views(y, response.to(y.device))


def _sinogram(problem: Problem) -> Tensor:
    return without_aliasing(problem.y * problem.sampling.pixel, problem.sampling)


@Traits(Cost(2, 7, iterations=1, pairs=0.6), is_direct=True, streams_views=True)
def fbp(problem: Problem, filter: str = "ramp") -> Tensor:
    """Filtered back projection of the measured views."""
    return problem.projector.fbp(_sinogram(problem), filter)


@Traits(Cost(2, 9, iterations=1, upsampling=_MOST_FACTOR), is_direct=True, needs_circle=True)
def interp_fbp(problem: Problem, filter: str = "hann") -> Tensor:
    """FBP after linear interpolation in angle, to as many views as the image is wide."""
    factor = min(math.ceil(problem.width / problem.sampling.views), _MOST_FACTOR)
    extension = extend(problem.projector, factor, problem.y.device)
    return extension.projector.fbp(extension.interpolate(_sinogram(problem)), filter)
