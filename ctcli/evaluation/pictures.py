"""The images that a figure shows, kept while the rest are scored and dropped."""

from dataclasses import dataclass, field

from ctcli.geometry import Geometry
from ctcli.imaging import planes
from ctcli.imaging.volume import Array


@dataclass
class Pictures:
    """A slice, or a volume's three planes, of a reference and of each result.

    Each result has a score to print above it. `spacings` are each plane's pixel size.
    """

    title: str
    reference: list[Array]
    spacings: list[tuple[float, float]]
    images: dict[str, tuple[list[Array], str]] = field(default_factory=dict)
    unit: str = "HU"
    reference_name: str = "reference"
    deviations: dict[str, list[Array]] = field(default_factory=dict)  # each result's expected error


class Picture:
    """Takes slices as they come, and keeps slice `shown`. Of a volume it keeps three planes."""

    def __init__(self, shown: int | None, geometry: Geometry, first_on_top: bool = False) -> None:
        self.first_on_top = first_on_top  # as in a measured volume
        self._planes = None if shown is None else planes.Planes(shown)
        self.spacings = planes.spacings(geometry.pixel_size, geometry.slice_spacing)
        del self.spacings[3 if geometry.slice_count else 1 :]

    def add(self, slices: Array) -> "Picture":
        if self._planes:
            for values in slices:
                self._planes.add(values)
        return self

    def planes(self) -> list[Array]:
        return self._planes.images(self.first_on_top)[: len(self.spacings)] if self._planes else []
