"""Two filters along the detector that every job needs. SciPy's take 0.3 s to import."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def running_mean(values: NDArray[Any], width: int) -> NDArray[Any]:
    """The moving average along the last axis, with the end values repeated."""
    return _filtered(values, np.full(width, 1 / width))


def blurred(values: NDArray[Any], sigma: float) -> NDArray[Any]:
    """The values smoothed by a Gaussian along the last axis, with the end values repeated."""
    reach = round(4 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return _filtered(values, taps / taps.sum())


def _filtered(values: NDArray[Any], taps: NDArray[Any]) -> NDArray[Any]:
    ends = len(taps) // 2, (len(taps) - 1) // 2
    lines = np.pad(values.reshape(-1, values.shape[-1]), ((0, 0), ends), mode="edge")
    joined = np.pad(lines.ravel(), (0, len(taps) - 1))
    smooth = np.convolve(joined, taps.astype(values.dtype), "valid")
    return smooth.reshape(lines.shape)[:, : values.shape[-1]].reshape(values.shape)
