"""Removing the rings that an element's wrong gain draws."""

import numpy as np
import scipy

from ctcli.geometry import Floats
from ctcli.imaging.volume import Array
from ctcli.measured.air import robust_deviation
from ctcli.measured.outliers import Mask
from ctcli.measured.sampling import bin_columns

_MOST_VIEWS = 384
_GROUPS = (3, 6, 12)  # elements
_RUNS = 6  # of neighbouring views
_STRONG = 6.0  # standard deviations
_WIDEST = 3.0  # elements: broader structure is taken to be the object's


def remove_rings(sinogram: Array) -> Array:
    """Subtract from each element the offset that it shows in most views.

    The object's edges move from view to view and a stripe does not, so the median over views of
    the second difference along the detector belongs to the stripes. The offsets are the smallest
    that explain it. A cylinder centred on the axis looks the same, and its edge is softened too.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = sinogram.shape[1]
    if count < 3:
        return sinogram
    curvature = np.median(np.diff(sinogram, n=2), axis=0).astype(np.float64)
    second = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(count - 2, count))
    system = (second.T @ second + sparse.identity(count) / _WIDEST**4).tocsc()
    return (sinogram - spsolve(system, second.T @ curvature)).astype(np.float32)


def find_stripes(sinogram: Array, center: float) -> Array | None:
    """(detectors,): each element's offset, as far as the scan proves one. None if it has none.

    Where single elements are off, groups of them are looked at too: a scintillator's flaws are
    several elements wide.
    """
    sinogram = sinogram[:: -(-len(sinogram) // _MOST_VIEWS)]
    offsets, elements = _narrow_stripes(sinogram, center), np.arange(sinogram.shape[1])
    if offsets is None:
        return None
    for width in _GROUPS:
        broad = np.zeros(len(elements), np.float32)
        starts = range(0, width, -(-width // 3))
        for start in starts:
            groups = bin_columns((sinogram - offsets)[:, start:], width)
            found = _narrow_stripes(groups, (center - start + 0.5) / width - 0.5, broad=True)
            if found is not None:
                middles = start + (np.arange(len(found)) + 0.5) * width - 0.5
                broad += np.interp(elements, middles, found) / len(starts)
        offsets = offsets + broad
    return offsets


def _narrow_stripes(sinogram: Array, center: float, broad: bool = False) -> Array | None:
    """Offsets from the median curvature at each element, weighed against its standard error.

    Whatever is round and centred on the axis stands still too, but at the same distance on both
    sides of it, which a stripe does not. Such places are left alone.
    """
    count = sinogram.shape[1]
    if len(sinogram) < 8 or count < 16:
        return None
    in_order = np.diff(sinogram, n=2)
    bends = np.sort(in_order, axis=0)
    views = len(bends)
    low, high = views // 4, views - views // 4
    curvature = bends[low:high].mean(axis=0, dtype=np.float64)
    spread = (bends[high - 1] - bends[low]).astype(np.float64) / 1.349
    # The object's own smooth curvature is the same in every view, so it is no random error.
    smooth = scipy.ndimage.median_filter(
        scipy.ndimage.uniform_filter1d(curvature, 9), 15, mode="nearest"
    )
    least = (1e-5 * float(np.ptp(sinogram))) ** 2 + 1e-30
    error = 1.3 * scipy.ndimage.uniform_filter1d(spread**2, 3).clip(min=0) / views + least
    if broad:  # broad structure lingers over many views, so their errors are not independent
        runs = np.stack([run.mean(axis=0) for run in np.array_split(in_order, _RUNS)])
        error = np.maximum(error, scipy.ndimage.uniform_filter1d(runs.var(axis=0, ddof=1), 3) / 4)
    curvature -= smooth
    places = np.arange(count - 2)

    def opposite(values: Floats) -> Floats:
        return np.interp(2 * (center - 1) - places, places, values, left=np.nan, right=np.nan)

    scores = curvature / np.sqrt(error + smooth**2)
    if broad:  # at this scale the object is in the mean too, but only in its symmetric part
        lopsided = (curvature - opposite(curvature)) / 2**0.5
        both = ~np.isnan(lopsided)
        usual = _usual_variance(lopsided[both], (error + opposite(error))[both] / 2)
    else:
        usual = _usual_variance(curvature, error + smooth**2)
    size = np.abs(curvature) / np.sqrt(6 * usual + error)
    large = np.abs(curvature)
    across = opposite(scipy.ndimage.maximum_filter1d(large, 3))
    mirrored = across > np.maximum(0.3 * large, 3 * np.sqrt(6 * usual + error))
    # With no other side to compare, an edge shows by its change of slope. A stripe has none.
    near, far = (np.abs(np.convolve(curvature + smooth, np.ones(n), "same")) for n in (5, 9))
    kinked = np.isnan(across) & (near > 0.15 * large) & (far > 0.1 * large)
    concentric = (
        (size > 3.5)
        & (large == scipy.ndimage.maximum_filter1d(large, 5))
        & (mirrored | kinked | broad)
    )
    concentric = scipy.ndimage.binary_dilation(concentric, iterations=4)
    strong = (size > _STRONG) & (np.abs(scores) > _STRONG) & ~concentric & (not broad)
    if not usual and not strong.any():
        return None
    weights = np.where(concentric, 0, 1 / error)
    return _fit_offsets(curvature, weights, usual + least * 1e-3, strong).astype(np.float32)


def _usual_variance(curvature: Floats, error: Floats) -> float:
    """The variance of the offsets that every element has, or 0 where chance explains them."""
    scores = np.abs(curvature) / np.sqrt(error)
    if len(scores) < 14 or np.median(scores) / 0.6745 < 1.25 + 4 / len(scores) ** 0.5:
        return 0.0
    trials = np.geomspace(1e-4, 4, 60) * np.percentile(curvature**2, 90)
    typical = np.median(curvature**2 / (trials[:, None] + error), axis=1)
    return float(trials[np.abs(typical - 0.6745**2).argmin()] / 6)


def _fit_offsets(curvature: Floats, weights: Floats, usual: float, strong: Mask) -> Floats:
    """The likeliest offsets, where each has the variance `usual`, or more if it is strong."""
    free = scipy.ndimage.binary_dilation(np.pad(strong, 1))
    prior = usual + free * scipy.ndimage.maximum_filter1d(np.pad(curvature, 1) ** 2, 5)
    w = np.pad(weights, 2)
    bands = np.stack([w[:-2], -2 * (w[:-2] + w[1:-1]), w[:-2] + 4 * w[1:-1] + w[2:]])
    pull = np.convolve(weights * curvature, [1, -2, 1])
    for _ in range(4 if strong.any() else 1):
        system = bands + np.array([0, 0, 1])[:, None] / prior
        offsets = scipy.linalg.solveh_banded(system, pull, check_finite=False)
        prior = usual + free * offsets**2
    return offsets


def remaining_variance(stripes: Array) -> float:
    """The variance of white offsets that are as strong as these at their broadest.

    Stripes broader than those that were found are taken to be there too.
    """
    widths = [width for width in (1, *_GROUPS) if len(stripes) >= 16 * width]
    usual = max(width * robust_deviation(bin_columns(stripes, width)) ** 2 for width in widths)
    return max(usual, 0.2 * float(stripes.var()))  # a few strong ones have weaker company
