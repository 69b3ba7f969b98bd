"""Single rays that no object explains: zingers, and elements that drop out for one view."""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from numpy.typing import NDArray

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.projector import Projector

Mask = NDArray[np.bool_]

_SIGMAS = 6.0
_SMALLEST = 0.005  # of the sinogram's range
_OVER_NEIGHBOURS = 2.5  # times the largest spike nearby in the views on either side
_MOST_CHECKED = 64
_FEWEST_VIEWS = 3  # with unexplained spikes: fewer may be a crack through the whole object
_CONFIRMED = 0.06  # the share of a spike that the other views must show along its ray


def find_outliers(sinogram: Array, variance: Array, projector: Projector) -> Mask:
    """Spikes along the detector that the other views know nothing of.

    A wire or a pore leaves a spike in every view. A crack or a foil leaves one only where it is
    seen edge on, but then the other views reconstruct a trace of it along that ray.
    """
    geometry = projector.geometry
    found = np.zeros(sinogram.shape, bool)
    if geometry.views < 6 or geometry.detector_count < 16 or np.ptp(sinogram) == 0:
        return found
    spikes = _spikes(sinogram)
    smooth, usual = sinogram - spikes, np.percentile(np.abs(spikes[:: len(spikes) // 32 + 1]), 95)
    floor = np.maximum(_SIGMAS * np.sqrt(variance), max(3 * usual, _SMALLEST * np.ptp(smooth)))
    if not (np.abs(spikes) > floor).any():
        return found

    def lone(heights: Array, factor: float = _OVER_NEIGHBOURS) -> Mask:
        return (heights > floor) & (heights > factor * _nearby(heights * ~found, geometry))

    # Brighter than the open beam, which no object can be. A phase fringe is too, but it lies
    # beside an edge that is higher than itself.
    impossible = sinogram < np.minimum(smooth.min(axis=1, keepdims=True), 0) - floor
    zingers = impossible.any() and (impossible & lone(-spikes) & (-spikes > _steps(smooth))).any()
    found = impossible & (spikes < -floor) & zingers
    if zingers:  # then every lone dip is one, even where a steep slope hides it from the median
        for dips in (-spikes, _dips(np.where(found, smooth, sinogram))):
            dips[:, :3] *= 0.25  # a slope that the detector cuts off looks like a dip
            dips[:, -3:] *= 0.25
            found |= lone(dips, 1.6)
    suspects = (lone(spikes) | lone(-spikes)) & ~found
    suspects[:, :3] = suspects[:, -3:] = False
    if found.any():  # next to a zinger, the median itself is off
        suspects &= ~scipy.ndimage.binary_dilation(found, np.ones((1, 7), bool))
    rays = np.argwhere(suspects)
    if len(set(rays[:, 0])) >= _FEWEST_VIEWS:
        rays = rays[np.argsort(-np.abs(spikes[*rays.T]))[:_MOST_CHECKED]]
        image = projector.fbp(torch.from_numpy(np.where(suspects | found, smooth, sinogram)))
        rays = rays[_traces(image.numpy(), geometry, rays, spikes[*rays.T]) < _CONFIRMED]
        found[*rays.T] = len(set(rays[:, 0])) >= _FEWEST_VIEWS
    if found.any():  # the light of a zinger spills into the elements beside it
        beside = scipy.ndimage.binary_dilation(found, np.ones((1, 3), bool))
        found |= beside & (spikes < -floor / 2)
    return found


def in_one_row(sinogram: Array, found: Mask, rows: Sequence[Array]) -> Mask:
    """Those of the outliers that the `rows` above and below show little of.

    In a cone beam, something small may cross a row in a single view. It spans several rows then,
    and it is never brighter than the open beam.
    """
    if not rows:
        return found & (sinogram < 0)
    spikes = _spikes(sinogram)
    echo = np.max([scipy.ndimage.maximum_filter1d(_spikes(row), 3) for row in rows], axis=0)
    hole = np.max([scipy.ndimage.maximum_filter1d(-_spikes(row), 3) for row in rows], axis=0)
    return found & ((sinogram < 0) | (np.abs(spikes) > 4 * np.where(spikes > 0, echo, hole)))


def _traces(image: Array, geometry: Geometry, rays: NDArray[np.intp], heights: Array) -> Array:
    """For each ray, the share of its spike that a thin line in the image accounts for."""
    angle = np.radians(geometry.view_angles()[rays[:, 0]]) - geometry.fan_angles()[rays[:, 1]]
    cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
    along = np.arange(-geometry.image_radius, geometry.image_radius, geometry.pixel)
    middle = (np.array(geometry.image_size) - 1) / 2

    def line(shift: float) -> Array:
        distance = geometry.ray_distances()[rays[:, 1], None] + shift
        x, y = distance * cos - along * sin, distance * sin + along * cos
        places = middle[0] - y / geometry.pixel_size[0], middle[1] + x / geometry.pixel_size[1]
        return scipy.ndimage.map_coordinates(image, places, order=1)

    gap = 3 * max(geometry.pixel, geometry.ray_spacing)
    contrast = (line(0) - (line(gap) + line(-gap)) / 2) * geometry.pixel / heights[:, None]
    sums = np.cumsum(contrast, axis=1)
    return (sums - np.minimum.accumulate(sums, axis=1)).max(axis=1)  # the best stretch of the ray


def _spikes(sinogram: Array) -> Array:
    """What stands out from the running median: features up to three elements wide."""
    padded = torch.from_numpy(np.pad(sinogram, ((0, 0), (3, 3)), mode="reflect"))
    lines = list(padded.unfold(1, sinogram.shape[1], 1).unbind(1))
    for a, b in _MEDIAN_OF_SEVEN:
        lines[a], lines[b] = torch.minimum(lines[a], lines[b]), torch.maximum(lines[a], lines[b])
    return sinogram - lines[3].numpy()


# A sorting network, many times faster than a general median filter.
_MEDIAN_OF_SEVEN = (
    *((0, 6), (2, 3), (4, 5), (0, 2), (1, 4), (3, 6), (0, 1), (2, 5)),
    *((3, 4), (1, 2), (4, 6), (2, 3), (4, 5), (3, 4)),
)


def _steps(sinogram: Array) -> Array:
    """How far the values rise or fall within a few elements of each ray."""
    return scipy.ndimage.maximum_filter1d(sinogram, 11) - scipy.ndimage.minimum_filter1d(
        sinogram, 11
    )


def _dips(sinogram: Array) -> Array:
    """How far each ray lies below the line between its neighbours, where both of them bend up."""
    bends = np.pad(np.diff(sinogram, n=2), ((0, 0), (2, 2)))
    return np.minimum(bends[:, 1:-1] / 2, -1.5 * np.maximum(bends[:, :-2], bends[:, 2:])).clip(
        min=0
    )


def _nearby(size: Array, geometry: Geometry) -> Array:
    """The largest spike that both neighbouring views have, within reach of each ray's trace."""
    angles = geometry.view_angles() % 360
    order = np.argsort(angles, kind="stable")
    step = np.radians(np.percentile(np.diff(angles[order]), 75))
    reach = int(np.clip(step * geometry.detector_count / 2, 8, geometry.detector_count))
    largest = scipy.ndimage.maximum_filter1d(size[order], 2 * reach + 1, axis=1)
    padded = np.pad(largest, ((1, 1), (0, 0)), mode="reflect")
    nearby = np.empty_like(size)
    nearby[order] = np.minimum(padded[:-2], padded[2:])
    return nearby


def fill(sinogram: Array, outliers: Mask) -> tuple[Array, Array]:
    """The sinogram with its outliers interpolated, and the variance that this adds to each ray."""
    filled, doubt = sinogram.copy(), np.zeros_like(sinogram)
    elements = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(outliers.any(axis=1) & ~outliers.all(axis=1)):
        bad = outliers[view]
        filled[view, bad] = np.interp(elements[bad], elements[~bad], sinogram[view, ~bad])
        bends = np.pad(np.diff(filled[view], n=2), 1) ** 2
        doubt[view, bad] = 4 * scipy.ndimage.uniform_filter1d(bends, 9)[bad].clip(min=0)
    return filled, doubt
