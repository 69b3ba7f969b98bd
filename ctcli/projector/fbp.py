"""FBP: weighting and filtering, and then a backend's back projection."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.redundancy import ray_weights

# Each takes the frequency in cycles per element, from 0 to 1/2.
WINDOWS: dict[str, Callable[[Floats], Floats]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def fft_length(least: int) -> int:
    """The next length of the form 2^k or 3 * 2^k."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= least and power >= 8 else power


class Filtration:
    """FBP's weighting and filter, which turn a sinogram into the views of a `widened` detector.

    The filter's tails reach past the detector's ends. An image's corners need them, and so does
    everything beyond the short side of an offset detector.
    """

    def __init__(self, geometry: Geometry, name: str, device: torch.device) -> None:
        window = WINDOWS.get("ramp" if name.lower() == "ram-lak" else name.lower())
        if window is None:
            raise InputError(f"unknown filter '{name}'. The filters are {', '.join(WINDOWS)}.")
        count, reach = geometry.detector_count, _reach(geometry)
        self.before = max(0, math.ceil(reach - geometry.center))
        after = max(0, math.ceil(reach - (count - 1 - geometry.center)))
        self.widened = geometry.cropped(columns=range(-self.before, count + after))
        longest_lag = count + max(self.before, after)
        self.length = fft_length(2 * longest_lag)
        weights = ray_weights(geometry) * np.cos(geometry.fan_angles())
        response = _response(geometry, window, self.length, longest_lag)
        self.weights = torch.tensor(weights, dtype=torch.float32, device=device)
        self.response = torch.tensor(response, dtype=torch.float32, device=device)

    def __call__(self, sinogram: Tensor, views: slice = slice(None)) -> Tensor:
        """Weight and filter a sinogram that holds these `views` of the geometry."""
        padded = torch.nn.functional.pad(sinogram * self.weights[views], (self.before, 0))
        spectrum = torch.fft.rfft(padded, self.length) * self.response
        return torch.fft.irfft(spectrum, self.length)[..., : self.widened.detector_count]

    def transposed(self, filtered: Tensor, views: slice = slice(None)) -> Tensor:
        """Apply the transpose. The filter is even, so only the weights and padding differ."""
        values = torch.fft.irfft(torch.fft.rfft(filtered, self.length) * self.response, self.length)
        return values[..., self.before :][..., : self.weights.shape[1]] * self.weights[views]


class Fbp:
    """Filtered back projection of a stack of sinograms, and its transpose."""

    def __init__(
        self, geometry: Geometry, filter: str, device: torch.device, backend: type[Backend]
    ) -> None:
        self.filtration = Filtration(geometry, filter, device)
        self.backend = backend(self.filtration.widened, device)

    def __call__(self, sinogram: Tensor) -> Tensor:
        return self.backend.backproject_pixels(self.filtration(sinogram))

    def transposed(self, image: Tensor) -> Tensor:
        return self.filtration.transposed(self.backend.project_pixels(image))


def _reach(geometry: Geometry) -> float:
    """How many elements from the centre the image's corners project, within reason."""
    radius, source = geometry.image_radius, geometry.source_distance
    if geometry.beam != "parallel":
        angle = min(math.asin(radius / source), math.radians(80))
        radius = source * (angle if geometry.detector == "curved" else math.tan(angle))
    return min(radius / geometry.ray_spacing + 1, 2 * geometry.detector_count)


def _response(
    geometry: Geometry, window: Callable[[Floats], Floats], length: int, longest_lag: int
) -> Floats:
    """The filter's response. The ramp is sampled in space, which avoids an offset in the image."""
    lags = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lags % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.0)
    taps[0] = 1 / 4
    taps = np.fft.irfft(np.fft.rfft(taps) * window(np.fft.rfftfreq(length)), length)
    if geometry.detector == "curved":
        angles = np.minimum(lags, longest_lag) * geometry.ray_spacing / geometry.source_distance
        taps /= np.sinc(np.minimum(angles, 3.0) / np.pi) ** 2
    return np.fft.rfft(taps).real / geometry.ray_spacing
