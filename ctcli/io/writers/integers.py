"""Storing a window's range as integers, for `--dtype`."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import warn
from ctcli.imaging.units import LABELS
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers import raw


@contextmanager
def stored(
    name: str, draft: Path, layout: Layout, slices: Iterable[Array]
) -> Iterator[tuple[Layout, Iterable[Array]]]:
    """The layout and the slices as a file stores them. Afterwards the user is told the scale.

    With no window, the slices wait beside the draft until their own range is known.
    """
    if not layout.dtype:
        yield layout, slices
        return
    with ExitStack() as stack:
        if not layout.window:
            (low, high), slices = stack.enter_context(raw.spooled(draft, layout, slices))
            layout = replace(layout, window=(low, high if high > low else low + 1))
        rounding = Rounding(layout)
        yield layout, map(rounding, slices)
    rounding.report(name)


class Rounding:
    """A function from values to whole numbers in a layout's window, which counts what it clips."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.count = self.below = self.above = 0
        self.least, self.most = math.inf, -math.inf

    def __call__(self, values: Array) -> Array:
        (slope, intercept), top = self.layout.scale, self.layout.top_level
        levels = np.rint((values.astype(np.float64) - intercept) / slope)
        self.count += levels.size
        self.below += int(np.count_nonzero(levels < 0))
        self.above += int(np.count_nonzero(levels > top))
        self.least = min(self.least, float(values.min()))
        self.most = max(self.most, float(values.max()))
        return levels.clip(0, top).astype(np.float32)

    def report(self, name: str) -> None:
        """Say how to scale the integers back, and warn of a window that misses the image."""
        (slope, intercept), top = self.layout.scale, self.layout.top_level
        unit, high = LABELS[self.layout.units], intercept + slope * top
        shares = [
            f"{100 * count / self.count:.3g}% of the values {side} {limit:.6g}"
            for count, side, limit in (
                (self.below, "below", intercept),
                (self.above, "above", high),
            )
            if count
        ]
        has_no_header = name.lower().endswith((".npy", ".png"))
        (progress.insist if has_no_header else progress.say)(
            f"{name}: it holds 0 to {top}, and a value in {unit} is {slope:.9g} * stored "
            f"{'-' if intercept < 0 else '+'} {abs(intercept):.9g}."
            + f" The window clips {' and '.join(shares)}."
            * bool(shares)
        )
        if self.least < self.most and min(self.most, high) - max(self.least, intercept) < slope:
            warn(
                f"{name}: nothing of the image is left, because it runs from {self.least:.4g} to "
                f"{self.most:.4g} in {unit}. Give --window in that unit, or leave it out."
            )
