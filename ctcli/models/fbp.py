"""Filtered back projection, of the measured views or of interpolated ones."""

import math

from torch import Tensor

from ctcli.models.interpolation import extend
from ctcli.models.problem import Problem

_VIEWS_A_PIXEL = 1.0
_MOST_FACTOR = 16


def fbp(problem: Problem, filter: str = "ramp") -> Tensor:
    return problem.projector.fbp(problem.y * problem.projector.geometry.pixel, filter)


def interp_fbp(problem: Problem, filter: str = "hann") -> Tensor:
    """Linear interpolation in angle, up to as many views as the image is wide."""
    factor = min(math.ceil(_VIEWS_A_PIXEL * problem.width / problem.views), _MOST_FACTOR)
    extension = extend(problem.projector, factor, problem.y.device)
    return extension.projector.fbp(
        extension.interpolate(problem.y) * problem.projector.geometry.pixel, filter
    )
