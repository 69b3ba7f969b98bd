"""An adapter for torch-radon, which is under the GPL and is never required.

It works in pixels on square images, and its back projection is close to its projection's
transpose, but not exactly that. FBP's back projection stays with the torch backend.
"""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.projector.gpu.torch_backend import TorchBackend

_MULTIPLE = 16  # version 1 takes only such sizes
_MOST_ANGLES = 4096


class TorchRadonBackend(TorchBackend):
    """Projection and back projection by torch-radon."""

    TOLERANCE = 0.05

    @classmethod
    def refusal(cls, geometry: Geometry) -> str | None:
        (rows, columns), (height, width) = geometry.image_size, geometry.pixel_size
        if geometry.detector == "curved":
            return "it has no curved detector"
        if geometry.views > _MOST_ANGLES:
            return f"it takes at most {_MOST_ANGLES} angles"
        if not float(2 * geometry.detector_offset).is_integer():
            return "it takes a detector offset only in halves of an element"
        if height != width or rows % 2 or columns % 2:
            return "it needs square pixels, and an even number of rows and of columns"
        return None

    def __init__(self, geometry: Geometry, device: torch.device, sign: int | None = None) -> None:
        super().__init__(geometry, device)
        if reason := self.refusal(geometry):
            raise InputError(
                f"--backend torch-radon cannot take this geometry: {reason}. Use --backend auto."
            )
        # Its detector and image are centred, so ours are cut out of larger ones.
        (rows, columns), extra = geometry.image_size, round(2 * geometry.detector_offset)
        self.side = -(-max(rows, columns) // _MULTIPLE) * _MULTIPLE
        self.top, self.left = (self.side - rows) // 2, (self.side - columns) // 2
        self.margins = max(-extra, 0), max(extra, 0)
        angles = np.radians(geometry.view_angles()) * (sign or _angle_sign(device))
        count = geometry.detector_count + abs(extra)
        self.radon = _operator(geometry, self.side, count, torch.tensor(angles).float())

    def project(self, image: Tensor) -> Tensor:
        square = functional.pad(image, (self.left, self.left, self.top, self.top))
        sinogram = self.radon.forward(square[:, None])[:, 0] * self.geometry.pixel
        return sinogram[..., self.margins[0] :][..., : self.geometry.detector_count].contiguous()

    def backproject(self, sinogram: Tensor) -> Tensor:
        rows, columns = self.geometry.image_size
        padded = functional.pad(sinogram, self.margins)
        square = self.radon.backward(padded[:, None])[:, 0] * self.geometry.pixel
        return square[:, self.top : self.top + rows, self.left : self.left + columns].contiguous()


def _operator(geometry: Geometry, side: int, count: int, angles: Tensor) -> Any:
    module = import_module("torch_radon")
    spacing = geometry.detector_spacing / geometry.pixel
    source = geometry.source_distance / geometry.pixel
    behind = (geometry.source_to_detector or 0) / geometry.pixel - source
    if not hasattr(module, "ParallelBeam"):  # version 1
        if geometry.beam == "parallel":
            return module.Radon(side, angles, det_count=count, det_spacing=spacing)
        return module.RadonFanbeam(
            side, angles, source, det_distance=behind, det_count=count, det_spacing=spacing
        )
    volume = module.Volume2D()
    volume.set_size(side, side)
    if geometry.beam == "parallel":
        return module.ParallelBeam(count, angles, det_spacing=spacing, volume=volume)
    return module.FanBeam(
        count, angles, src_dist=source, det_dist=behind, det_spacing=spacing, volume=volume
    )


@cache
def _angle_sign(device: torch.device) -> int:
    """The sign of torch-radon's angles, which is measured since its versions and forks differ."""
    geometry = Geometry.load("parallel", image_size=32, detector_count=48, angles=[30, 75])
    image = torch.zeros(1, 32, 32, device=device)
    image[:, 4:10, 18:28] = 1
    wanted = TorchBackend(geometry, device).project(image)
    images = {sign: TorchRadonBackend(geometry, device, sign).project(image) for sign in (1, -1)}
    return min(images, key=lambda sign: float((images[sign] - wanted).norm()))
