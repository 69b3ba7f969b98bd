"""The tables by which the cone beam's CPU kernels go between slices and detector rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats, Geometry
from ctcli.projector.cone.layers import Layers, overlap
from ctcli.projector.cpu.cone_tiles import HEIGHT
from ctcli.projector.cpu.simd import FRACTION_BITS
from ctcli.projector.rays import ray_table


class Band(NamedTuple):
    """A banded matrix for each tile of slices and each layer, which are the first two axes.

    Output `begin + n`, for n below `outputs`, is the sum of `taps` inputs from `first[n]` on, each
    with its weight. Slices count from their tile's first, and rows from the detector's.
    """

    begin: NDArray[np.int64]
    outputs: NDArray[np.int64]
    taps: NDArray[np.int64]
    first: NDArray[np.int32]
    weights: NDArray[np.float32]


def bands(geometry: Geometry, layers: Layers, for_rays: bool) -> tuple[Band, Band]:
    """The map from slices to rows, and its transpose.

    For rays, each row is a mean of slices. For FDK, each slice is a mean of rows, and those go on
    past the detector's ends.
    """
    step = layers.steps[:, None, None]
    cell = np.ones_like(step) if for_rays else step
    reach = (cell + step.clip(min=1)) / 2
    tiles = []
    for bottom in range(0, geometry.slice_count, HEIGHT):
        count = min(HEIGHT, geometry.slice_count - bottom)
        origin = geometry.slice_center - bottom - step * geometry.row_center  # where row 0 lies

        def weights(
            rows: Floats, slices: Floats, origin: Floats = origin, count: int = count
        ) -> Floats:
            measured = (rows >= 0) & (rows < geometry.detector_rows) | (not for_rays)
            inside = measured & (slices < count)
            return overlap(origin + step * rows - slices, cell, step) * inside

        begin = np.floor((-reach - origin) / step) + 1
        end = np.ceil((count - 1 + reach - origin) / step)
        if for_rays:
            begin, end = (ends.clip(0, geometry.detector_rows) for ends in (begin, end))
        rows = begin + np.arange(int((end - begin).max()))[:, None]
        taps = np.ceil(2 * reach).clip(max=HEIGHT)
        first = (np.floor(origin + step * rows - reach) + 1).clip(0, HEIGHT - taps)
        to_rows = begin, end - begin, taps, first, weights(rows, first + np.arange(taps.max()))

        slices = np.arange(HEIGHT, dtype=np.float64)[:, None]
        taps = np.minimum(np.ceil(2 * reach / step), end - begin)
        first = (np.floor((slices - reach - origin) / step) + 1).clip(begin, end - taps)
        values = weights(first + np.arange(taps.max()), slices)
        tiles.append((to_rows, (0 * begin, 0 * begin + HEIGHT, taps, first, values)))
    return _stacked([tile[0] for tile in tiles]), _stacked([tile[1] for tile in tiles])


def _stacked(tiles: list[tuple[Floats, ...]]) -> Band:
    begin, count, taps = (np.array([t[n][:, 0, 0] for t in tiles], np.int64) for n in range(3))
    shape = np.max([tile[4].shape for tile in tiles], axis=0).clip(min=1)
    first = np.zeros((len(tiles), *shape[:2]), np.int32)
    weights = np.zeros((len(tiles), *shape), np.float32)
    for number, (*_, starts, values) in enumerate(tiles):
        first[number, :, : values.shape[1]] = starts[..., 0]
        weights[number, :, : values.shape[1], : values.shape[2]] = values
    return Band(begin, count, taps, first, weights)


def walks(geometry: Geometry, layers: Layers) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    """Each ray's steepness flag, and its start and slope across the image and across the layers.

    The last four are fixed point, so both directions use the same weights. The second array holds
    the length of each ray's step.
    """
    table, far = ray_table(geometry), 2 * sum(geometry.image_size)
    layer, deeper = layers.along(geometry, table)
    fixed = [
        np.round(values * 2**FRACTION_BITS).astype(np.int64)
        for values in (table.start.clip(-far, far), table.slope, layer.clip(-1e8, 1e8), deeper)
    ]
    fixed[1][fixed[1] == 0] = 1
    shape = geometry.sinogram_shape
    rays = np.stack([table.steep, *fixed], axis=1).reshape(*shape, -1)
    return rays, table.length.reshape(shape).astype(np.float32)
