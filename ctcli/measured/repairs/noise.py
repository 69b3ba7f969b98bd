"""Estimating how far a detector's noise exceeds what differences between neighbours show.

A scintillator blurs its noise, which hides it from an estimate by fine differences. So the noise
is measured again over a few elements: in the air if there is any, and else in the object.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ctcli.imaging.noise import is_white
from ctcli.imaging.volume import Array
from ctcli.measured.repairs.air import Air, find_air, robust_deviation
from ctcli.measured.repairs.finding import Sinogram
from ctcli.measured.sampling import bin_columns

_BLOCK = 4  # elements over which a scintillator's blur has run its course
_MOST_BLUR = 16.0  # as a factor on the variance
_LEAST_BLUR = 1.2  # the estimate from fine differences is itself this far off on white noise
_WHITE = 0.58  # blurred noise keeps this share of its roughness an octave up, and detail less
_FEWEST_BLOCKS = 32
_LINGERING = 1.3  # times the change between neighbouring views, which noise has two views apart


@dataclass(frozen=True)
class NoiseModel:
    """A factor on each ray's variance, and the share of its value that no image accounts for."""

    factor: float = 1.0
    model_error: float = 0.0

    def apply(self, row: Sinogram) -> Sinogram:
        variance = self.factor * row.variance + (self.model_error * row.values) ** 2
        return row.changed(row.values, variance)


def blur_factor(row: Sinogram) -> float:
    """The factor by which a row's variance is too low. It is 1 where the noise is not blurred.

    It is the factor on the variance as fine differences estimate it, whatever dose is stated.
    """
    row = row if row.noise is None else Sinogram(row.values)
    air = find_air(row.values)
    return _in_air(row, air) if air else _in_object(row)


def _in_air(row: Sinogram, air: Air) -> float:
    blocks = max(2, air.width // _BLOCK)

    def ends(values: Array) -> Array:
        width = blocks * _BLOCK
        bands = np.stack([values[:, :width], values[:, -width:]], axis=1)
        return bands.reshape(len(values), 2, blocks, -1).mean(axis=3)

    clear = air.clear[1:] & air.clear[:-1]
    # Differences between views take out the stripes, and those between blocks the drift.
    rough = np.diff(np.diff(ends(row.values), axis=0), axis=2)[clear]
    if rough.size < _FEWEST_BLOCKS or (allowed := ends(row.variance)[1:][clear].mean()) <= 0:
        return 1.0
    factor = float(_BLOCK * robust_deviation(rough) ** 2 / 4 / allowed)
    # Blurred noise is alike in neighbouring elements and unrelated in neighbouring views. The
    # faint edge of an object that passes through the band is alike in both.
    later = np.diff(ends(row.values)[2:] - ends(row.values)[:-2], axis=2)[clear[1:] & clear[:-1]]
    is_noise = later.size and robust_deviation(later) < _LINGERING * robust_deviation(rough)
    proved = is_noise and factor > _LEAST_BLUR + 12 / rough.size**0.5
    return min(factor, _MOST_BLUR) if proved else 1.0


def _in_object(row: Sinogram) -> float:
    """The blur factor measured in the object, or 1 unless its roughness is as white as noise."""
    coarse = bin_columns(row.values, _BLOCK)
    tensor, fine = torch.from_numpy(coarse), float(row.variance.mean())
    if coarse.shape[1] < _FEWEST_BLOCKS or not fine or not is_white(tensor, tensor, _WHITE):
        return 1.0
    factor = _BLOCK * float(Sinogram(coarse).variance.mean()) / fine
    return min(factor, _MOST_BLUR) if factor > 2 * _LEAST_BLUR else 1.0
