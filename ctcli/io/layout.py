"""What every writer of images is told about them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from uuid import UUID, uuid4

import numpy as np

from ctcli.geometry import Floats
from ctcli.imaging.display import Window
from ctcli.imaging.volume import Placement

if TYPE_CHECKING:
    from pydicom import Dataset


@dataclass(frozen=True)
class Layout:
    """All that a writer needs before the first slice is ready."""

    shape: tuple[int, int, int]
    pixel_size: tuple[float, float]
    placement: Placement
    model: str
    views: int
    units: str = "hu"
    window: Window | None = None
    like: "Dataset | None" = None
    is_volume: bool = False  # the slices were solved together
    record: Callable[[], str] = str  # the run's record as JSON, whole once the last slice is read
    dtype: str | None = None  # the integer type that stores the window's range
    first: int = 0  # the number of the first slice in the whole volume
    whole_count: int | None = None  # the whole volume's slices
    is_measured: bool = False  # a scanner gave the data, so slice 0 is a detector's top row
    study: UUID = field(default_factory=uuid4)  # the same for an image and its uncertainty

    @property
    def description(self) -> str:
        return f"ctcli {self.model}, {self.views} views, research only"

    @property
    def numbers(self) -> range:
        """The slices' numbers in the whole volume."""
        return range(self.first, self.first + self.shape[0])

    @property
    def stored_type(self) -> np.dtype:
        return np.dtype(self.dtype or "float32").newbyteorder("<")

    @property
    def top_level(self) -> int:
        """The integer that stands for the top of the window."""
        return int(np.iinfo(self.dtype or "uint8").max)

    @property
    def scale(self) -> tuple[float, float]:
        """The slope and the intercept that turn stored values into true ones."""
        if not (self.dtype and self.window):
            return 1.0, 0.0
        low, high = map(float, self.window)
        return (high - low) / self.top_level, low

    @property
    def positions_along_axes(self) -> Floats:
        """Each slice's first pixel, measured along the rows, the columns and the normal."""
        axes = np.vstack([self.placement.axes, self.placement.normal])
        return np.array(self.placement.positions) @ axes.T

    @property
    def slice_spacing(self) -> float:
        steps = np.diff(np.array(self.placement.positions) @ self.placement.normal)
        typical = abs(float(np.median(steps))) if len(steps) else 0
        return typical or self.placement.thickness or self.pixel_size[0]
