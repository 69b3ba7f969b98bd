"""From images in HU to the line integrals that a scanner would measure."""

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.projector import Projector


def resize(images: Tensor, shape: tuple[int, int]) -> Tensor:
    """(slices, rows, columns) over the same field: area means to shrink, bicubic to enlarge."""
    rows, columns = images.shape[-2:]
    if (rows, columns) == shape:
        return images
    if rows % shape[0] == 0 and columns % shape[1] == 0:
        return functional.avg_pool2d(images, (rows // shape[0], columns // shape[1]))
    if shape[0] < rows:
        return functional.interpolate(images[None], shape, mode="bilinear", antialias=True)[0]
    return functional.interpolate(images[None], shape, mode="bicubic")[0]


class FineProjector:
    """Projects from a grid twice as fine, with several rays across each detector element.

    No reconstruction uses this model, so none is flattered by data that fits its own.
    """

    def __init__(self, geometry: Geometry, rays: int = 3, backend: str = "auto") -> None:
        self.rays = rays
        fine = {
            "image_size": tuple(2 * side for side in geometry.image_size),
            "pixel_size": tuple(size / 2 for size in geometry.pixel_size),
            "detector_count": geometry.detector_count * rays,
            "detector_spacing": geometry.detector_spacing / rays,
            "detector_offset": geometry.detector_offset * rays,
        }
        self.projector = Projector(geometry.model_copy(update=fine), backend)

    def __call__(self, attenuation: Tensor) -> Tensor:
        """(slices, rows, columns), on either grid."""
        fine = resize(attenuation, self.projector.geometry.image_size).clamp(min=0)
        return torch.mean(self.projector(fine).unflatten(-1, (-1, self.rays)), dim=-1)
