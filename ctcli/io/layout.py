"""What every writer of images is told about them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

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

    @property
    def description(self) -> str:
        return f"ctcli {self.model}, {self.views} views, research only"

    @property
    def slice_spacing(self) -> float:
        steps = np.diff(np.array(self.placement.positions) @ self.placement.normal)
        typical = abs(float(np.median(steps))) if len(steps) else 0
        return typical or self.placement.thickness or self.pixel_size[0]
