"""Interpolation along one axis of a tensor, with its transpose."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Taps:
    """Each output is a weighted sum of a few of the `size` inputs along the axis `dim`.

    Indices and weights broadcast against the tensor's other axes. `dim` counts from the last.
    """

    taps: list[tuple[Tensor, Tensor]]
    dim: int
    size: int

    @classmethod
    def linear(
        cls, places: Tensor, dim: int, size: int, device: torch.device | None = None
    ) -> "Taps":
        """Linear interpolation at these places, with zeros beyond the inputs."""
        low = places.clamp(-2, size + 1).floor()
        pairs = ((index, (1 - (places - index).abs()).clamp(min=0)) for index in (low, low + 1))
        taps = [
            (i.clamp(0, size - 1).long(), (w * (i >= 0) * (i < size)).float()) for i, w in pairs
        ]
        return cls([(index.to(device), weight.to(device)) for index, weight in taps], dim, size)

    def _shape(self, like: Tensor, count: int) -> list[int]:
        shape = list(like.shape)
        shape[self.dim] = count
        return shape

    def __call__(self, values: Tensor) -> Tensor:
        shape = self._shape(values, self.taps[0][0].shape[self.dim])
        first, *rest = (values.gather(self.dim, i.expand(shape)) * w for i, w in self.taps)
        return sum(rest, first)

    def transposed(self, values: Tensor) -> Tensor:
        out = values.new_zeros(self._shape(values, self.size))
        for index, weight in self.taps:
            out.scatter_add_(self.dim, index.expand(values.shape), values * weight)
        return out
