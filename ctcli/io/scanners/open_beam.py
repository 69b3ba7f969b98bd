"""The white level of a scan whose description states none."""

import numpy as np

from ctcli.geometry import Floats
from ctcli.io.measurement import Stack

_VIEWS, _TILES = 5, 8  # the projections that are examined, and the tiles along each side
_ALIKE = 0.99  # a share of the brightest tile: noise alone keeps the tiles of air this close
# This share of the largest count is the least for air, which scanners set near 0.9.
_DIMMEST = 0.75


def tile_levels(projections: Stack) -> Floats:
    """The median of each tile of a few projections."""
    count, rows, columns = projections.shape
    return np.array(
        [
            np.median(tile.astype(np.float64))
            for view in np.unique(np.linspace(0, count - 1, _VIEWS).astype(int)).tolist()
            for band in np.array_split(projections.read(view), min(_TILES, rows))
            for tile in np.array_split(band, min(_TILES, columns), axis=1)
        ]
    )


def measured(projections: Stack, largest: float) -> float | None:
    """The level of the brightest tiles, or None where they cannot be air."""
    levels = tile_levels(projections)
    levels = levels[levels >= _DIMMEST * largest]
    return float(np.median(levels[levels >= _ALIKE * levels.max()])) if len(levels) else None
