"""The images that a figure shows, kept while the rest are scored and dropped."""

from dataclasses import dataclass, field

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array


@dataclass
class Pictures:
    """One slice of a reference and of each result. Each result has a score to print above it."""

    title: str
    reference: Array
    pixel_size: tuple[float, float]
    images: dict[str, tuple[Array, str]] = field(default_factory=dict)
    unit: str = "HU"
    reference_name: str = "reference"


class Picture:
    """Takes slices as they come, and keeps the one that is to be shown."""

    def __init__(self, shown: int | None, geometry: Geometry) -> None:
        self.shown, self.count = shown, 0

    def add(self, slices: Array) -> None:
        if self.shown is not None and 0 <= self.shown - self.count < len(slices):
            self.kept = slices[self.shown - self.count].copy()
        self.count += len(slices)

    def planes(self) -> Array:
        return self.kept
