"""The largest eigenvalue of an operator, which fixed step sizes depend on."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctcli.models.problem import Problem

_STEPS = 16
# A large volume gets fewer steps. They come within a tenth, and FISTA is stable within a quarter.
_LARGE, _FEW_STEPS = 2**21, 8
_MARGIN = 1.05


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], problem: Problem) -> Tensor:
    """Each system's largest eigenvalue of a symmetric map on images, by Lanczos's method.

    Power iteration with as many steps comes out a third too low. `apply` must give a new tensor.
    """
    previous = problem.zeros()
    random = torch.Generator().manual_seed(0)
    vector = torch.randn(problem.projector.domain_shape, generator=random).add_(0.1)
    vector = vector.div_(vector.norm()).to(previous.device).expand_as(previous)
    is_large = problem.sampling.is_volume and vector[0].numel() > _LARGE
    alphas, betas = [], [problem.dot(previous, previous)]
    for _ in range(_FEW_STEPS if is_large else _STEPS):
        image = apply(vector)
        alphas.append(problem.dot(image, vector))
        image = image.addcmul_(vector, -alphas[-1]).addcmul_(previous, -betas[-1])
        betas.append(problem.dot(image, image).sqrt())
        vector, previous = image.div_(betas[-1].clamp(min=1e-20)), vector
    if vector.is_meta:
        return alphas[0]
    diagonal, below = (torch.cat(values, dim=-1).cpu() for values in (alphas, betas[1:-1]))
    largest = torch.linalg.eigvalsh(diagonal.diag_embed() + below.diag_embed(-1))[..., -1:]
    return (_MARGIN * largest).clamp(min=1e-12).to(vector.device)
