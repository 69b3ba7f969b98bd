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

    def images(self) -> list[Array]:
        """The planes in the order of NAMES. The upright ones have the last slice at the top."""
        return [self.axial, *(np.stack(lines[::-1]) for lines in zip(*self._lines, strict=True))]


def spacings(pixel_size: tuple[float, float], slice_spacing: float) -> list[tuple[float, float]]:
    """Each plane's distance between rows and between columns."""
    return [pixel_size, (slice_spacing, pixel_size[1]), (slice_spacing, pixel_size[0])]
