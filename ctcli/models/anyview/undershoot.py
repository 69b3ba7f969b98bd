"""Removing the undershoot around thin walls in air, where clipping it would add much mass."""

import torch
from torch import Tensor
from torch.nn import functional

_NOTABLE = 0.02  # a share of the image's mass: a patient's slice has far less than this below zero
_NEIGHBOURHOOD = 7  # pixels, which hold an edge's undershoot and its overshoot


def without_undershoot(images: Tensor) -> Tensor:
    """Cancel negative pixels against positive ones nearby, in slices with much negative mass.

    `images` is (batch, 1, rows, columns). Other slices stay as they are.
    """
    positive, negative = images.clamp(min=0), (-images).clamp(min=0)
    rings = negative.sum((2, 3), keepdim=True) > _NOTABLE * positive.sum((2, 3), keepdim=True)
    if images.is_meta or not rings.any():
        return images

    def nearby(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values, _NEIGHBOURHOOD, 1, _NEIGHBOURHOOD // 2)

    share = nearby(negative / torch.maximum(nearby(positive), nearby(negative)).clamp(min=1e-20))
    return torch.where(rings, positive * (1 - share).clamp(min=0), images)
