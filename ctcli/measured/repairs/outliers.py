"""Outliers: single rays that no object explains, such as zingers.

Rays that stand out from a running median are found as in Rivers (1998). A wire or a bead stands out
too, but it leaves a trace in the other views. So the evidence is a ray that is brighter than the
open beam, or one of which the other views know nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from numpy.typing import NDArray

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array, Mask
from ctcli.measured.repairs.finding import NOTABLE, Finding, Sample, Sinogram, Status
from ctcli.projector import Projector

_SIGMAS = 6.0  # standard deviations, which noise reaches once in a billion rays
_SMALLEST = 0.005  # a share of the sinogram's range: a smaller spike leaves no visible line
_OVER_NEIGHBOURS = 2.5  # times the largest spike nearby in the views on either side
_OVER_NEIGHBOURS_IF_LIKELY = 1.6  # the factor for a single element, or for a dip among zingers
_END = 3  # elements at each end of the detector, where a slope that is cut off looks like a spike
_MOST_CHECKED = 512  # rays a row, which bounds the time
_FEWEST_DIRECTIONS = 4  # with unexplained spikes: a honeycomb's walls run in three
_WILD = 1.5  # times the range of all other rays. A foil that spikes so far leaves a clear trace.
_ONE_DIRECTION = 5.0  # degrees
# Shares of a spike that the other views show along its ray. Noise and edges give up to 0.2 by
# chance. A spike is proof below the first, a hint below the second, and replaced below the third.
_NO_TRACE, _FAINT_TRACE, _CLEAR_TRACE = 0.06, 0.12, 0.3
_OVER_ROWS = 4.0  # times the spike in the rows above and below, which an object would reach too
_SERIOUS = 20 * NOTABLE  # of the contrast: one ray must be this far off to draw a line
_AT_THE_ENDS = 0.25  # the share of a dip that counts at the detector's ends
_SINGLE = 0.7  # a share of a spike, by which one element must stand over both of its neighbours
_SHOULDERS = 1.5  # times the second difference beside a dip, which is half of the dip's own


@dataclass(frozen=True)
class Interpolation:
    """A correction that interpolates a row's outliers, and raises those rays' variance."""

    projector: Projector
    ordered: bool = False

    def traces(self, row: Sinogram) -> Array:
        """The share of each ray's spike that the other views confirm.

        It is infinite where there is no spike, and minus infinity where no object can cause it.
        """
        impossible, lone = _spiking_rays(row.values, row.variance, self.projector.geometry)
        if row.neighbours is not None and not self.ordered and (impossible.any() or lone.any()):
            in_one = in_one_row(row.values, row.neighbours)
            impossible, lone = impossible & in_one, lone & in_one
        traces = _traces_of(row.values, impossible, lone, self.projector)
        return np.where(impossible, -np.inf, np.where(lone & self.ordered, 0, traces))

    def apply(self, row: Sinogram) -> Sinogram:
        values, added_variance = fill(row.values, self.traces(row) < _CLEAR_TRACE)
        return row.changed(values, row.variance + added_variance)


def fit(sample: Sample, ordered: bool = False) -> Finding:
    """Look for outliers. If `ordered`, every lone spike is one, whatever the other views show."""
    correction = Interpolation(Projector(sample.geometry), ordered)
    traces = np.stack([correction.traces(row) for row in sample.rows])
    impossible, lone = np.isneginf(traces), traces < _FAINT_TRACE
    rows = zip(sample.rows, lone, strict=True)
    largest = max(np.abs(fill(row.values, found)[0] - row.values).max() for row, found in rows)
    serious = bool(largest > _SERIOUS * sample.contrast)
    # Foils that are seen edge on spike in many rays, but all of those run in one direction.
    normals = sample.geometry.rays()[0][(traces < _NO_TRACE).any(axis=0)]
    directions = np.unique(np.round(np.degrees(normals) / _ONE_DIRECTION) % (180 / _ONE_DIRECTION))
    if ordered or impossible.any() or len(directions) >= _FEWEST_DIRECTIONS:
        text = "Some rays are far off, which draws lines."
        return Finding(Status.FOUND, text, correction, serious)
    if not lone.any():
        return Finding()
    text = "A few rays stand out, as outliers do, and foils or cracks that are seen edge on."
    scattered = int(lone.sum()) <= int(lone.any(axis=(0, 2)).sum())
    return Finding(Status.SUSPECTED, text, serious=serious and scattered)


def _spiking_rays(sinogram: Array, variance: Array, geometry: Geometry) -> tuple[Mask, Mask]:
    """Masks of the zingers, and of the other spikes that the neighbouring views lack."""
    found = np.zeros(sinogram.shape, bool)
    if geometry.views < 6 or geometry.detector_count < 16 or np.ptp(sinogram) == 0:
        return found, found
    spikes = _spikes(sinogram)
    smooth, usual = sinogram - spikes, np.percentile(np.abs(spikes[:: len(spikes) // 32 + 1]), 95)
    floor = np.maximum(_SIGMAS * np.sqrt(variance), max(3 * usual, _SMALLEST * np.ptp(smooth)))
    if not (np.abs(spikes) > floor).any():
        return found, found

    def lone(heights: Array, factor: float = _OVER_NEIGHBOURS) -> Mask:
        return (heights > floor) & (heights > factor * _nearby(heights * ~found, geometry))

    # Brighter than the open beam, which no object can be. A phase fringe is too, but it lies
    # beside an edge that is higher than itself.
    impossible = sinogram < np.minimum(smooth.min(axis=1, keepdims=True), 0) - floor
    zingers = impossible.any() and (impossible & lone(-spikes) & (-spikes > _steps(smooth))).any()
    found = impossible & (spikes < -floor) & zingers
    if zingers:  # then every lone dip is one, even where a steep slope hides it from the median
        for dips in (-spikes, _dips(np.where(found, smooth, sinogram))):
            dips[:, :_END] *= _AT_THE_ENDS
            dips[:, -_END:] *= _AT_THE_ENDS
            found |= lone(dips, _OVER_NEIGHBOURS_IF_LIKELY)
    others = lone(spikes) | lone(-spikes)
    others[:, :_END] = others[:, -_END:] = False
    for sign in (1, -1):  # few things are as narrow as one element
        single = _is_single(sign * sinogram, sign * spikes)
        others |= single & lone(sign * spikes, _OVER_NEIGHBOURS_IF_LIKELY)
    if found.any():
        # Next to a zinger the median itself is off, and the zinger's light spills over.
        others &= ~scipy.ndimage.binary_dilation(found, np.ones((1, 7), bool))
        found |= scipy.ndimage.binary_dilation(found, np.ones((1, 3), bool)) & (spikes < -floor / 2)
    return found, others


def _is_single(sinogram: Array, spikes: Array) -> Mask:
    """A mask of the peaks one element wide. At the ends, both neighbours are on one side."""
    padded = np.concatenate([sinogram[:, 2:3], sinogram, sinogram[:, -3:-2]], axis=1)
    left, right = padded[:, :-2], padded[:, 2:]
    level = abs(left - right) < (1 - _SINGLE) * spikes
    return level & (sinogram - np.maximum(left, right) > _SINGLE * spikes)


def _traces_of(sinogram: Array, zingers: Mask, spikes: Mask, projector: Projector) -> Array:
    """The share of each of the `spikes` that the other views confirm, and infinity elsewhere.

    A crack or a foil spikes only where it is seen edge on, but all views show a trace of it.
    """
    rays, traces = np.argwhere(spikes), np.full_like(sinogram, np.inf)
    if len(rays):
        others = fill(sinogram, spikes | zingers)[0]
        heights = (sinogram - others)[*rays.T]
        largest = np.argsort(-np.abs(heights))[: min(_MOST_CHECKED, np.count_nonzero(heights))]
        rays, image = rays[largest], projector.fbp(others)
        shares = _line_shares(image, projector.geometry, rays, heights[largest])
        wild = np.abs(heights[largest]) > _WILD * np.ptp(others)
        traces[*rays.T] = np.where(wild & (shares < _NO_TRACE / 3), -np.inf, shares)
    return traces


def in_one_row(sinogram: Array, rows: Sequence[Array]) -> Mask:
    """The rays whose spikes the `rows` above and below show little of.

    In a cone beam, something small may cross a row in a single view. It spans several rows then,
    and it is never brighter than the open beam.
    """
    if not rows:
        return sinogram < 0
    spikes, others = _spikes(sinogram), np.stack([_spikes(row) for row in rows])
    echo, hole = (scipy.ndimage.maximum_filter1d((s * others).max(axis=0), 3) for s in (1, -1))
    return (sinogram < 0) | (np.abs(spikes) > _OVER_ROWS * np.where(spikes > 0, echo, hole))


def _line_shares(image: Array, geometry: Geometry, rays: NDArray[np.intp], heights: Array) -> Array:
    """The share of each ray's spike that a thin line in the image accounts for."""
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
    """The sinogram less its running median, which leaves features up to three elements wide."""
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
    highest = scipy.ndimage.maximum_filter1d(sinogram, 11)
    return highest - scipy.ndimage.minimum_filter1d(sinogram, 11)


def _dips(sinogram: Array) -> Array:
    """How far each ray lies below the mean of its neighbours, where both are concave shoulders."""
    second_difference = np.pad(np.diff(sinogram, n=2), ((0, 0), (2, 2)))
    shoulders = np.maximum(second_difference[:, :-2], second_difference[:, 2:])
    return np.minimum(second_difference[:, 1:-1] / 2, -_SHOULDERS * shoulders).clip(min=0)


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
    filled, variance = sinogram.copy(), np.zeros_like(sinogram)
    elements = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(outliers.any(axis=1) & ~outliers.all(axis=1)):
        bad = outliers[view]
        filled[view, bad] = np.interp(elements[bad], elements[~bad], sinogram[view, ~bad])
        roughness = scipy.ndimage.uniform_filter1d(np.pad(np.diff(filled[view], n=2), 1) ** 2, 9)
        variance[view, bad] = 4 * roughness[bad].clip(min=0)
    return filled, variance
