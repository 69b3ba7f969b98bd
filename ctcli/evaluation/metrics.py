"""Image quality scores, a slice at a time."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from ctcli.evaluation.fsim import fsim
from ctcli.imaging.display import Window
from ctcli.imaging.similarity import WINDOW, ssim
from ctcli.imaging.units import AIR_HU
from ctcli.imaging.volume import Array
from ctcli.reconstruction.uncertainty import SMOOTHING

NAMES = ("psnr", "ssim", "fsim", "rmse_hu", "mae_hu", "nmse", "rrmse")


@dataclass(frozen=True)
class Scoring:
    """How images are scored: over which range, and inside which window."""

    data_range: float | None = None
    window: Window | None = None

    def __str__(self) -> str:
        clipped, span = "HU from -1000 up", "each reference slice's max - min"
        if self.window:
            clipped, span = "HU clipped to {:g} and {:g}".format(*self.window), "the window"
        if self.data_range:
            span = f"{self.data_range:g} HU"
        return f"{clipped}; range: {span}"

    def __call__(self, reference: Tensor, image: Tensor) -> dict[str, float]:
        """Score an image against its reference, both in HU. A score with no meaning is NaN."""
        low, high = self.window or (AIR_HU, math.inf)
        precise = torch.float32 if reference.device.type == "mps" else torch.float64
        a, b = (t.to(precise).clamp(min=AIR_HU).clamp(low, high) - low for t in (reference, image))
        span = self.data_range or (high - low if self.window else float(a.max() - a.min()))
        mse, energy = float((a - b).square().mean()), float(a.square().mean())
        nmse = mse / energy if energy else math.nan
        scores = dict.fromkeys(NAMES, math.nan)
        if span:
            scores["psnr"] = 10 * math.log10(span**2 / mse) if mse else math.inf
        if span and min(a.shape) >= WINDOW:
            scores |= {"ssim": float(ssim(a, b, span)), "fsim": float(fsim(a / span, b / span))}
        return scores | {
            "rmse_hu": math.sqrt(mse),
            "mae_hu": float((a - b).abs().mean()),
            "nmse": nmse,
            "rrmse": math.sqrt(nmse),
        }


def score_uncertainty(reference: Array, image: Array, deviations: Array) -> dict[str, float]:
    """How well a map of the expected error describes a slice's true error. All three are in HU.

    The correlation is Spearman's, with the root mean square of the error near each pixel.
    """
    error = image.clip(min=AIR_HU) - reference.clip(min=AIR_HU)
    local = scipy.ndimage.gaussian_filter(error**2, SMOOTHING)
    varies = np.ptp(local) > 0 and np.ptp(deviations) > 0
    rank = scipy.stats.spearmanr(local.ravel(), deviations.ravel())[0] if varies else np.nan
    return {
        "within_two_deviations": float(np.mean(np.abs(error) <= 2 * deviations)),
        "uncertainty_correlation": float(rank),
    }
