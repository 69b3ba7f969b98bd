"""Removing the rings that an element's wrong gain draws."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ctcli.imaging.volume import Array

_WIDEST = 3.0  # elements: broader structure is taken to be the object's


def remove_rings(sinogram: Array) -> Array:
    """Subtract from each element the offset that it shows in most views.

    The object's edges move from view to view and a stripe does not, so the median over views of
    the second difference along the detector belongs to the stripes. The offsets are the smallest
    that explain it. A cylinder centred on the axis looks the same, and its edge is softened too.
    """
    count = sinogram.shape[1]
    if count < 3:
        return sinogram
    curvature = np.median(np.diff(sinogram, n=2), axis=0).astype(np.float64)
    second = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(count - 2, count))
    system = (second.T @ second + sparse.identity(count) / _WIDEST**4).tocsc()
    return (sinogram - spsolve(system, second.T @ curvature)).astype(np.float32)
