"""Down-weighting rays that are less reliable than their variance says."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctcli.models.layers.basics import Pointwise, zeroed
from ctcli.models.problem import Problem

_WIDTH = 12
_RAYS_AT_ONCE = 2**17
_MOST = 8.0  # the logarithm of the largest factor
_SIGMAS = 6.0


def _second_difference(values: Tensor) -> Tensor:
    return functional.pad(values.diff(n=2), (1, 1))


def without_impossible_rays(problem: Problem) -> Tensor:
    """The data, with isolated rays brighter than the open beam replaced by a local median."""
    y = problem.y
    if y.shape[-1] < 8:
        return y
    floor = _SIGMAS * problem.variance.sqrt() + 0.02 * y.amax(problem.axes, keepdim=True)
    where = (y < -floor).nonzero(as_tuple=True) if not y.is_meta else ()
    if not where or not len(where[0]):
        return y
    near = (where[-1][:, None] + torch.arange(-2, 3, device=y.device)).clamp(0, y.shape[-1] - 1)
    usual = y[(*(index[:, None] for index in where[:-1]), near)].median(1).values
    return y.index_put(where, torch.where(y[where] < usual - floor[where], usual, y[where]))


class RayTrust(nn.Module):
    """A factor on each ray's damping, from the data and the residual along the detector.

    It lets the data step pass over what no pixel can hold: a hard edge, a stripe, a spike.
    """

    def __init__(self, conditions: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(4, _WIDTH, (1, 5), padding=(0, 2))
        self.second = nn.Conv2d(_WIDTH, _WIDTH, (1, 3), padding=(0, 2), dilation=(1, 2))
        self.steer = zeroed(nn.Linear(conditions, _WIDTH))
        self.last = zeroed(Pointwise(_WIDTH, 1))

    def forward(self, problem: Problem, residual: Tensor, condition: Tensor) -> Tensor:
        count = residual.shape[-1]
        if count < 8:
            return torch.ones_like(residual)
        factors, at_once = [], max(1, _RAYS_AT_ONCE // count)
        systems = zip(problem.y, problem.variance, residual.detach(), condition, strict=True)
        for *values, own in systems:
            runs = zip(*(v.reshape(1, -1, count).split(at_once, 1) for v in values), strict=True)
            shift = self.steer(own)[:, None, None]
            parts = [self._factor(y, v, r, shift, problem.width) for y, v, r in runs]
            factors.append(torch.cat(parts, dim=2))
        return torch.cat(factors).view_as(residual)

    def _factor(
        self, y: Tensor, variance: Tensor, residual: Tensor, shift: Tensor, width: float
    ) -> Tensor:
        deviation = (variance + 1e-4 * width).sqrt()
        channels = [_second_difference(y), _second_difference(residual), residual, y.clamp(max=0)]
        features = torch.stack(channels, dim=-1) / deviation[..., None]
        features = (features * (1 + features.abs()).rsqrt() / 2).clamp(-6, 6).permute(0, 3, 1, 2)
        hidden = self.second((self.first(features) + shift).relu()).relu()
        return (_MOST * torch.tanh(self.last(hidden))).exp()
