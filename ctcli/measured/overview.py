"""One cheap pass over every row of a scan, which selects a few rows for closer examination."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctcli.base import progress
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.measured.repairs import truncation
from ctcli.projector.redundancy import coverage

_EVENLY_SPREAD = 3  # rows that are sampled in addition to the extreme ones
_EMPTY = 0.15  # a share of the strongest row's spread: a row with less shows mostly air
_BLOCK = 2**16  # values that are searched for spikes together, which stay in the cache
LARGEST = 1e9  # line integral that is examined, so that no sum of squares overflows


def bounded(sinogram: Array) -> Array:
    """The sinogram with extreme values clipped, so that sums of squares cannot overflow."""
    return sinogram.clip(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Overview:
    """Statistics of each detector row, along each array's first axis. A stream has one row."""

    means: Array  # of each view, along the detector
    profiles: Array  # the mean over the angle, of each column
    ends: Array  # (rows, 2, views): the levels at the detector's ends
    spreads: Array  # the standard deviation along the detector, in a typical view
    lowest: Array
    highest: Array
    spikes: Array  # how far the most isolated ray stands out from its four neighbours

    @classmethod
    def of(cls, scan: ScanData, with_spikes: bool = True) -> "Overview":
        widths = coverage(scan.geometry.view_angles()).widths
        weights = (widths / widths.sum()).astype(np.float32)

        def summary(y: Array) -> tuple[Any, ...]:
            lowest, highest = y.min(), y.max()
            if max(-lowest, highest) > LARGEST:
                return summary(bounded(y))
            spread = np.percentile(np.std(y[:: len(y) // 32 + 1], axis=1, dtype=np.float64), 75)
            extremes = spread, lowest, highest
            spike = _largest_spike(y) if with_spikes else 0.0
            return y.mean(axis=1), weights @ y, truncation.end_levels(y), *extremes, spike

        count = 1 if scan.streamed else scan.slices
        indices = progress.tracked(range(count), f"surveying {scan.name}", count)
        rows = [summary(scan.read(row)) for row in indices]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def shows_object(self) -> np.ndarray:
        """Which rows show more than air."""
        return self.spreads >= _EMPTY * self.spreads.max()

    def sample_rows(self) -> list[int]:
        """The indices of the row with most contrast, some evenly spread, and each flaw's worst."""
        filled = np.flatnonzero(self.shows_object())
        places = np.linspace(0, len(filled) - 1, _EVENLY_SPREAD + 2)[1:-1].round().astype(int)
        # A bad element differs from the adjacent rows, and the object hardly does.
        rough = np.pad(np.diff(self.profiles, n=2), ((1, 1), (0, 0)), mode="reflect")
        stripes = np.minimum(np.abs(rough[1:-1] - rough[:-2]), np.abs(rough[1:-1] - rough[2:]))
        scores = (self.spreads, self.highest, -self.lowest, self.spikes, stripes.max(1, initial=0))
        first, *worst = (int(score.argmax()) for score in scores)
        return list(dict.fromkeys([first, *filled[places].tolist(), *worst]))


def _largest_spike(y: Array) -> float:
    if min(y.shape) < 3:
        return 0.0
    step = max(1, _BLOCK // y.shape[1])
    return max(_spike_in(y[first : first + step + 2]) for first in range(0, len(y) - 2, step))


def _spike_in(y: Array) -> float:
    middle = y[1:-1, 1:-1]
    neighbours = (y[:-2, 1:-1], y[2:, 1:-1], y[1:-1, :-2], y[1:-1, 2:])
    highest, lowest = np.maximum(*neighbours[:2]), np.minimum(*neighbours[:2])
    for neighbour in neighbours[2:]:
        np.maximum(highest, neighbour, out=highest)
        np.minimum(lowest, neighbour, out=lowest)
    highest -= middle
    lowest -= middle
    return float(max(-highest.min(), lowest.max()))
