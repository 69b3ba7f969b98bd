"""Evenly spaced voxels, which is all that most formats can say of where slices lie."""

from dataclasses import dataclass

import numpy as np

from ctcli.base.errors import warn
from ctcli.geometry import Floats
from ctcli.io.layout import Layout


@dataclass(frozen=True)
class Lattice:
    """The first voxel's centre, and the steps to the next column, row and slice as rows, in mm."""

    origin: Floats
    steps: Floats

    @classmethod
    def of(cls, layout: Layout, name: str) -> "Lattice":
        """The lattice in DICOM's patient coordinates. A gantry's tilt shears it."""
        placement, (height, width) = layout.placement, layout.pixel_size
        positions, (across, down) = np.array(placement.positions), placement.axes
        step = (positions[-1] - positions[0]) / max(len(positions) - 1, 1)
        if abs(step @ placement.normal) < 1e-6 * height:
            step = placement.normal * (placement.thickness or height)
        _warn_of_strays(positions, step, "are unevenly spaced", name)
        return cls(positions[0], np.stack([across * width, down * height, step]))

    @classmethod
    def unoriented(cls, layout: Layout, name: str) -> "Lattice":
        """The lattice along the image's own axes, for a format that states no orientation."""
        positions = layout.positions_along_axes
        steps = np.diag([*layout.pixel_size[::-1], layout.slice_spacing])
        _warn_of_strays(positions, steps[2], "are tilted or unevenly spaced", name)
        return cls(positions[0], steps)

    @property
    def spacing(self) -> Floats:
        return np.linalg.norm(self.steps, axis=1)

    @property
    def directions(self) -> Floats:
        """The steps as unit vectors."""
        return self.steps / self.spacing[:, None]


def _warn_of_strays(positions: Floats, step: Floats, cause: str, name: str) -> None:
    even = positions[0] + np.arange(len(positions))[:, None] * step
    stray = np.linalg.norm(positions - even, axis=1).max()
    if stray > 0.02 * np.linalg.norm(step) + 0.01:
        warn(
            f"the slices {cause}, and {name} cannot hold that: some are placed up to "
            f"{stray:.3g} mm off. DICOM output keeps every position."
        )
