"""The largest eigenvalue of an operator, which fixed step sizes depend on."""

from collections.abc import Callable

import torch
from torch import Tensor

_STEPS = 16
_MARGIN = 1.05


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], like: Tensor) -> float:
    """Of a symmetric map, by Lanczos. As many steps of power iteration come out a third too low."""
    if like.is_meta:
        return 1.0
    vector = (torch.randn(like.shape, generator=torch.Generator().manual_seed(0)) + 0.1).to(
        like.device
    )
    vector, previous, beta = vector / vector.norm(), torch.zeros_like(like), 0.0
    matrix = torch.zeros(_STEPS + 1, _STEPS + 1, dtype=torch.float64)
    for step in range(_STEPS):
        image = apply(vector)
        alpha = float((image * vector).sum())
        image = image - alpha * vector - beta * previous
        beta = float(image.norm())
        matrix[step, step], matrix[step + 1, step] = alpha, beta
        if beta <= 1e-6 * abs(alpha):
            break
        vector, previous = image / beta, vector
    return max(_MARGIN * float(torch.linalg.eigvalsh(matrix[:-1, :-1])[-1]), 1e-12)
