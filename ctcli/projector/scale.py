"""The attenuation of an object's typical material, by which the methods scale a scan."""

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.projector.operator import Projector

SCALE_ROWS = 32  # the most detector rows of a volume that are used
_COARSE_SIDE = 48


def typical_attenuation(projector: Projector, sinogram: Tensor) -> Tensor:
    """Each system's mass-weighted median of a coarse FBP. In a patient that is soft tissue.

    In a volume, some of the detector's rows are taken as fans.
    """
    systems = len(sinogram)
    if projector.sampling.is_volume:
        stride, masses = -(-sinogram.shape[1] // SCALE_ROWS), sinogram.mean((0, 2, 3))
        missed = masses[::stride].max() < masses.max() / 2  # a thin object, between those rows
        sinogram = sinogram[:, int(masses.argmax()) % stride if missed else 0 :: stride]
        sinogram = sinogram.flatten(0, 1)
    coarse = projector.cached("coarse", lambda: _coarse(projector))
    geometry = coarse.geometry
    reach = round(0.75 * max(geometry.pixel_size) / geometry.ray_spacing)
    reach = min(reach, (geometry.detector_count - 1) // 2)
    width = 2 * reach + 1
    blurred = functional.avg_pool1d(sinogram.detach(), width, 1, reach, count_include_pad=False)
    values = coarse.fbp(blurred).reshape(systems, -1).clamp(min=0).sort().values
    mass = values.cumsum(1)
    middle = (mass < mass[:, -1:] / 2).sum(1, keepdim=True)
    typical = torch.maximum(values.gather(1, middle)[:, 0], values[:, -1] / 6)
    floor = 1e-3 * sinogram.detach().reshape(systems, -1).abs().amax(1) / geometry.image_radius
    return torch.maximum(typical, floor).clamp(min=1e-15)


def _coarse(projector: Projector) -> Projector:
    fan = projector.geometry.as_fan()
    rows, columns = (max(1, side * _COARSE_SIDE // max(fan.image_size)) for side in fan.image_size)
    return Projector(fan.with_parts(fan.grid.resampled(rows, columns)), projector.backend)
