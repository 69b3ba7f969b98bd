"""The attenuation of an object's typical material, by which the methods scale a scan."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.projector.operator import Projector

SCALE_ROWS = 32  # the most detector rows of a volume that are used
_COARSE_SIDE, _ITERATIONS = 48, 20


def typical_attenuation(projector: Projector, sinogram: Tensor) -> Tensor:
    """Each system's mass-weighted median of a coarse FBP. In a patient that is soft tissue.

    On a circle, some of the detector's rows are taken as fans. On any other orbit, a coarse volume
    is fitted to the data.
    """
    if not projector.sampling.is_circle:
        values, sinogram = _coarse_volume(projector, sinogram.detach()), sinogram.flatten(1)
        return _typical(values, sinogram, projector.geometry.image_radius)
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
    values = coarse.fbp(blurred).reshape(systems, -1)
    return _typical(values, sinogram.reshape(systems, -1), geometry.image_radius)


def _typical(values: Tensor, sinogram: Tensor, radius: float) -> Tensor:
    values = values.clamp(min=0).sort().values
    mass = values.cumsum(1)
    middle = (mass < mass[:, -1:] / 2).sum(1, keepdim=True)
    typical = torch.maximum(values.gather(1, middle)[:, 0], values[:, -1] / 6)
    floor = 1e-3 * sinogram.detach().abs().amax(1) / radius
    return torch.maximum(typical, floor).clamp(min=1e-15)


def coarse_binning(geometry: Geometry) -> int:
    """The binning after which a detector still has all that `typical_attenuation` uses."""
    width = max(np.multiply(geometry.image_size, geometry.pixel_size)) / geometry.ray_spacing
    return max(1, min(round(width / _COARSE_SIDE), geometry.detector_count // 16))


def _coarse_volume(projector: Projector, sinogram: Tensor) -> Tensor:
    """Each system's voxels, after some steps of accelerated SIRT on binned data."""
    whole, factor = projector.geometry, coarse_binning(projector.geometry)
    bins = min(factor, whole.detector_rows), 1, factor

    def make() -> Projector:
        size = max(np.multiply(whole.image_size, whole.pixel_size)) / _COARSE_SIDE
        slices, rows, columns = (
            min(axis.count, math.ceil(axis.count * axis.spacing / size)) for axis in whole.grid.axes
        )
        parts = whole.detector_array.binned(factor), whole.grid.resampled(rows, columns, slices)
        return Projector(whole.with_parts(*parts), projector.backend)

    A, y = projector.cached("coarse", make), functional.avg_pool3d(sinogram, bins)
    lengths = A(y.new_ones(A.domain_shape)).clamp(min=A.geometry.pixel)
    weights = A.T(torch.ones_like(lengths))
    step = 1 / weights.clamp(min=0.1 * float(weights.max()) + 1e-30)
    x = z = y.new_zeros(len(y), *A.domain_shape)
    for n in range(_ITERATIONS):
        x, previous = (z + step * A.T((y - A(z)) / lengths)).clamp(min=0), x
        z = x + n / (n + 3) * (x - previous)
    return x.flatten(1)


def _coarse(projector: Projector) -> Projector:
    fan = projector.geometry.as_fan()
    rows, columns = (max(1, side * _COARSE_SIDE // max(fan.image_size)) for side in fan.image_size)
    return Projector(fan.with_parts(fan.grid.resampled(rows, columns)), projector.backend)
