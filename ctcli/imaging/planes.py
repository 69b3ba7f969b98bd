"""The three orthogonal planes through a volume, which is how a picture shows one."""

import numpy as np

from ctcli.imaging.volume import Array

NAMES = ("axial", "coronal", "sagittal")


class Planes:
    """A collector of three planes from slices as they come. The axial one is slice `shown`."""

    def __init__(self, shown: int) -> None:
        self.shown = shown
        self._lines: list[tuple[Array, Array]] = []

    def add(self, values: Array) -> None:
        if len(self._lines) == self.shown:
            self.axial = values.copy()
        rows, columns = values.shape
        self._lines.append((values[rows // 2].copy(), values[:, columns // 2].copy()))

    def images(self, first_on_top: bool = False) -> list[Array]:
        """The planes in the order of NAMES. By default the last slice is at their top."""
        ordered = self._lines if first_on_top else self._lines[::-1]
        return [self.axial, *map(np.stack, zip(*ordered, strict=True))]


def spacings(pixel_size: tuple[float, float], slice_spacing: float) -> list[tuple[float, float]]:
    """Each plane's distance between rows and between columns."""
    return [pixel_size, (slice_spacing, pixel_size[1]), (slice_spacing, pixel_size[0])]
