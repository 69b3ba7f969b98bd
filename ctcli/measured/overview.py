"""One cheap pass over every row of a scan, which tells the few rows that deserve a close look."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.measured.repairs import truncation
from ctcli.projector.redundancy import coverage

_EVENLY_SPREAD = 3  # rows, beside those that stand out
_EMPTY = 0.15  # of the strongest row's spread: a row with less shows mostly air
LARGEST = 1e9  # line integral that is examined, so that no sum of squares overflows


def bounded(sinogram: Array) -> Array:
    """With any wild values cut down to what can be examined."""
    return sinogram.clip(-LARGEST, LARGEST)


@dataclass(frozen=True)
class Overview:
    """Summaries by row, which is the first axis of every array. A stream has only its first."""

    means: Array  # of each view, along the detector
    profiles: Array  # the mean over the angle, of each column
    ends: Array  # (rows, 2, views): the levels at the detector's ends
    spreads: Array  # the standard deviation along the detector, in a typical view
    lowest: Array
    highest: Array
    spikes: Array  # how far the loneliest ray stands out, along the detector and between views

    @classmethod
    def of(cls, scan: ScanData, with_spikes: bool = True) -> "Overview":
        widths = coverage(scan.geometry.view_angles()).widths
        weights = (widths / widths.sum()).astype(np.float32)

        def summary(y: Array) -> tuple[Any, ...]:
            spread = np.percentile(np.std(y[:: len(y) // 32 + 1], axis=1, dtype=np.float64), 75)
            extremes = spread, y.min(), y.max()
            spike = _loneliest(y) if with_spikes else 0.0
            return y.mean(axis=1), weights @ y, truncation.end_levels(y), *extremes, spike

        rows = [
            summary(bounded(scan.read(row))) for row in range(1 if scan.streamed else scan.slices)
        ]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def shows_object(self) -> np.ndarray:
        """Which rows show more than air."""
        return self.spreads >= _EMPTY * self.spreads.max()

    def telling_rows(self) -> list[int]:
        """The row that shows most of the object, some others, and the worst for each flaw."""
        filled = np.flatnonzero(self.shows_object())
        places = np.linspace(0, len(filled) - 1, _EVENLY_SPREAD + 2)[1:-1].round().astype(int)
        # A bad element differs from the rows beside it, and the object hardly does.
        rough = np.pad(np.diff(self.profiles, n=2), ((1, 1), (0, 0)), mode="reflect")
        stripes = np.minimum(np.abs(rough[1:-1] - rough[:-2]), np.abs(rough[1:-1] - rough[2:]))
        scores = (self.spreads, self.highest, -self.lowest, self.spikes, stripes.max(1, initial=0))
        first, *worst = (int(score.argmax()) for score in scores)
        return list(dict.fromkeys([first, *filled[places].tolist(), *worst]))


def _loneliest(y: Array) -> float:
    if min(y.shape) < 3:
        return 0.0
    middle = y[1:-1, 1:-1]
    beside = (y[:-2, 1:-1], y[2:, 1:-1], y[1:-1, :-2], y[1:-1, 2:])
    highest = np.maximum(np.maximum(*beside[:2]), np.maximum(*beside[2:]))
    lowest = np.minimum(np.minimum(*beside[:2]), np.minimum(*beside[2:]))
    return float(max((middle - highest).max(), (lowest - middle).max()))
