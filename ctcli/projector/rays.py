"""A geometry as a table of rays in pixel coordinates, which is all that a kernel sees."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats, Geometry


@dataclass(frozen=True)
class RayTable:
    """Joseph's method, one entry a ray in the sinogram's order.

    A steep ray crosses row i at column `start + slope * i`. Any other crosses column j at row
    `start + slope * j`. Each crossing stands for `length` mm of the ray.
    """

    steep: NDArray[np.bool_]
    start: Floats
    slope: Floats
    length: Floats


def ray_table(geometry: Geometry) -> RayTable:
    """Every ray of a geometry, as Joseph's method walks it."""
    return table_of_lines(geometry, *geometry.rays())


def table_of_lines(geometry: Geometry, normal: Floats, distance: Floats) -> RayTable:
    """The walks along the lines x cos(normal) + y sin(normal) = distance."""
    normal, distance = normal.ravel(), distance.ravel()
    (rows, columns), (height, width) = geometry.image_size, geometry.pixel_size
    # The line is per_column * column + per_row * row = level.
    per_column, per_row = np.cos(normal) * width, -np.sin(normal) * height
    level = distance + per_column * (columns - 1) / 2 + per_row * (rows - 1) / 2
    steep = np.abs(per_column) >= np.abs(per_row)
    across, along = np.where(steep, per_column, per_row), np.where(steep, per_row, per_column)
    return RayTable(steep, level / across, -along / across, height * width / np.abs(across))


def centred_rays(
    geometry: Geometry, table: RayTable | None = None
) -> tuple[NDArray[np.bool_], NDArray[np.float32]]:
    """Which rays are steep, and (middle, slope, length) for each, for kernels that work in float32.

    `middle` is where the ray crosses the image's middle, which halves the rounding error of
    `start`.
    """
    table, (rows, columns) = table or ray_table(geometry), geometry.image_size
    middle = table.start + table.slope * (np.where(table.steep, rows, columns) - 1) / 2
    far = 2 * (rows + columns)
    walks = [middle.clip(-far, far), table.slope, table.length]
    return table.steep, np.stack(walks).astype(np.float32)
