"""Autograd for a linear map that torch cannot see into."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tensor: Tensor, apply: Map, transpose: Map) -> Tensor:
        context.maps = transpose, apply
        with torch.autocast("cuda" if tensor.is_cuda else "cpu", enabled=False):
            # A view made in here could not be changed in place by the caller.
            return apply(tensor).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *context.maps), None, None


def apply_linear(stack: Tensor, apply: Map, transpose: Map) -> Tensor:
    """`apply(stack)`, whose gradient is `transpose`, to any order."""
    return _Linear.apply(stack, apply, transpose)
