"""The largest eigenvalue of an operator, which fixed step sizes depend on."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctcli.models.data_step import dot

_STEPS = 16
_MARGIN = 1.05


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """(slices, 1, 1, 1), of a symmetric map on images, by Lanczos's method.

    As many steps of power iteration come out a third too low.
    """
    vector = torch.randn(like.shape[-2:], generator=torch.Generator().manual_seed(0)) + 0.1
    vector, previous = (vector / vector.norm()).to(like.device).expand_as(like), like * 0
    alphas, betas = [], [dot(previous, previous)]
    for _ in range(_STEPS):
        image = apply(vector)
        alphas.append(dot(image, vector))
        image = image - alphas[-1] * vector - betas[-1] * previous
        betas.append(dot(image, image).sqrt())
        vector, previous = image / betas[-1].clamp(min=1e-20), vector
    if like.is_meta:
        return alphas[0]
    diagonal, below = (torch.cat(values, dim=-1).cpu() for values in (alphas, betas[1:-1]))
    largest = torch.linalg.eigvalsh(diagonal.diag_embed() + below.diag_embed(-1))[..., -1:]
    return (_MARGIN * largest).clamp(min=1e-12).to(like.device)
