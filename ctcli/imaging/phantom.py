"""An analytic head phantom made of ellipses, in the layout of Shepp and Logan's."""

import numpy as np

from ctcli.imaging.volume import Array

SIZE = 512
PIXEL_SIZE = 0.5  # mm

# (HU added, half axes, centre, tilt in degrees), with lengths in units of half the image.
ELLIPSES = (
    (2000, 0.69, 0.92, 0, 0, 0),
    (-960, 0.6624, 0.874, 0, -0.0184, 0),
    (-40, 0.11, 0.31, 0.22, 0, -18),
    (-40, 0.16, 0.41, -0.22, 0, 18),
    (30, 0.21, 0.25, 0, 0.35, 0),
    (30, 0.046, 0.046, 0, 0.1, 0),
    (30, 0.046, 0.046, 0, -0.1, 0),
    (60, 0.046, 0.023, -0.08, -0.605, 0),
    (60, 0.023, 0.023, 0, -0.606, 0),
    (60, 0.023, 0.046, 0.06, -0.605, 0),
)


def head(size: int = SIZE) -> Array:
    """The head phantom in HU, where each pixel is the mean of nine samples."""
    axis = ((np.arange(3 * size, dtype=np.float32) + 0.5) / (3 * size) * 2 - 1).astype(np.float32)
    hu = np.full((3 * size, 3 * size), -1000, np.float32)
    for value, a, b, x0, y0, tilt in ELLIPSES:
        x, y = axis[None] - x0, -axis[:, None] - y0
        cos, sin = float(np.cos(np.radians(tilt))), float(np.sin(np.radians(tilt)))
        hu[((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1] += value
    return hu.reshape(size, 3, size, 3).mean(axis=(1, 3))
