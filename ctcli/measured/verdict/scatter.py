"""Whether scattered X-rays reach the detector. They make dense parts read low.

No object can make a ray brighter than the open beam. Scatter does so in a broad halo around the
object's shadow, which is modelled as that shadow blurred (Love and Kruger, 1987). A phase fringe is
brighter too, but only right beside an edge.
"""

import numpy as np
import scipy

from ctcli.imaging.volume import Array
from ctcli.measured.repairs.air import robust_deviation

_SOLID = 0.02  # of the mean projection's highest value: a ray with more than this meets the object
_FRINGE = 2  # elements beside the shadow, which are left out
_UNEVEN = (0.03, 0.7)  # line integrals between the edges: less is harmless, and more is an object
_HALO_WIDTH = 0.15  # a share of the detector
_MOST_ELEMENTS = 256  # a side, to which the projection is thinned
_SIGMAS = 5.0
_FEWEST_AIR = 12  # elements
NOTABLE_HALO = 0.003  # of the darkest rays' intensity. The halo is weakest where it can be seen.


def halo(mean: Array, longest: float) -> float | None:
    """The scatter halo in the air near the object, relative to the darkest rays' intensity.

    `mean` is the mean projection as (rows, columns), and `longest` the largest line integral.
    The answer is None where the object leaves too little air to tell.
    """
    step = -(-max(mean.shape) // _MOST_ELEMENTS)
    mean = mean[::step, ::step].astype(np.float64)
    solid = mean > max(np.percentile(mean, 5), 0) + _SOLID * mean.max()
    air = ~scipy.ndimage.maximum_filter(solid, 2 * _FRINGE + 1)
    sigma = _HALO_WIDTH * mean.shape[1]
    glow = scipy.ndimage.gaussian_filter(mean.clip(min=0), sigma, mode="nearest")
    left = np.arange(mean.shape[1]) < np.argmax(glow.sum(axis=0))
    if min((air & left).sum(), (air & ~left).sum()) < _FEWEST_AIR / 2:
        return None
    rises, errors = [], []
    # An uneven beam is brighter toward one side, and a halo on both.
    for side in (air & left, air & ~left):
        values = mean[side][np.argsort(glow[side], kind="stable")]
        far, near = (float(np.median(part)) for part in np.array_split(values, 2))
        rises.append(far - near)
        errors.append(robust_deviation(np.diff(mean[side])) * 1.8 / len(values) ** 0.5)
        if near >= 0:
            return 0.0
    rise = float(np.mean(rises))
    proved = min(rises) > rise / 3 and rise > _SIGMAS * np.hypot(*errors) / 2
    return rise * float(np.exp(min(longest, 20))) if proved else 0.0


def uneven_edges(ends: Array) -> float:
    """The share by which one edge is darker than the other in every view, or 0 if it is not.

    `ends` is (rows, 2, views). An object that reaches an edge comes and goes as it turns.
    """
    difference = np.median(ends[:, 0] - ends[:, 1], axis=0)
    level = abs(float(np.median(difference)))
    is_steady = np.ptp(np.percentile(difference, [5, 95])) < level / 2
    return 1 - float(np.exp(-level)) if is_steady and _UNEVEN[0] < level < _UNEVEN[1] else 0.0
