"""The static part of a sinogram: its mean over views, in wavelet bands along the detector.

The bands are those of the à trous wavelet transform. Each view's band is averaged with the highest
and the lowest quarter of the views left out, so that an edge that passes by leaves no trace.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ctcli.geometry import Floats, Geometry
from ctcli.imaging.volume import Mask
from ctcli.measured.repairs.finding import Sinogram

_BANDS = 5  # the broadest holds detail about 32 elements wide
_MOST_VIEWS = 384  # more would cost time and add little
_RUNS = 6  # the runs of adjacent views. Broad detail lingers, so only runs are independent.
_AIR = 0.03  # a share of the contrast: a column that is no higher above the lowest one sees air
_OFF_CENTER = 4  # elements, within which another centre of symmetry is looked for
_SIGMAS = 3.5  # times the correlation that gain errors have by chance
_SYMMETRIC = 4.0  # times the antisymmetric power, which gain errors seldom reach in a few elements
_CLIP = 2.5  # standard deviations, so that a few large values cannot make up a correlation
_SAME_CENTER = 0.3  # elements: the search goes in halves, so a nearer centre is the stated one


def _details(values: Floats) -> Iterator[Floats]:
    for number in range(_BANDS):
        step = 2**number
        padded = np.pad(values, ((0, 0), (step, step)), mode="reflect")
        detail = values / 2 - (padded[:, : -2 * step] + padded[:, 2 * step :]) / 4
        yield detail
        values = values - detail


# The variance in each band of independent offsets whose own variance is 1.
WHITE_POWERS = np.array([np.sum(detail**2) for detail in _details(np.eye(1, 129, 64))])


@dataclass(frozen=True)
class Band:
    """One band of the mean view, and the variance that noise and passing detail give it."""

    values: Floats
    error: Floats
    center: float
    scale: int  # in elements

    @cached_property
    def paired(self) -> Mask:
        """Which elements have their mirror image about the centre on the detector."""
        opposite = 2 * self.center - np.arange(len(self.values))
        return (opposite >= 0) & (opposite <= len(self.values) - 1)

    def mirror(self, values: Floats) -> Floats:
        """The values at each element's mirror image."""
        elements = np.arange(len(values))
        return np.interp(2 * self.center - elements, elements, values)

    @cached_property
    def mirrored(self) -> Floats:
        """The band's mirror image, by a quintic spline, which keeps the finest detail."""
        places = 2 * self.center - np.arange(len(self.values))
        return scipy.ndimage.map_coordinates(self.values, [places], order=5, mode="constant")

    def nearby(self, values: Floats, scales: int) -> Floats:
        """The running mean over `scales` times the band's scale on each side."""
        return scipy.ndimage.uniform_filter1d(values, 2 * scales * self.scale + 1)

    @cached_property
    def energy(self) -> Floats:
        """The mean square around each element."""
        return self.nearby(self.values**2, 1).clip(min=0)

    @cached_property
    def mirrored_energy(self) -> Floats:
        """The energy within an element of each mirror position, or 0 if it is off the detector."""
        return self.mirror(scipy.ndimage.maximum_filter1d(self.energy, 3)) * self.paired

    def antisymmetric(self) -> tuple[Floats, Floats]:
        """The band's antisymmetric part, which no round object causes, and that part's variance."""
        return (self.values - self.mirrored) / 2**0.5, (self.error + self.mirror(self.error)) / 2

    def symmetric_power(self, usual: Floats) -> Floats:
        """The power of widespread round structure, beyond chance in values of variance `usual`."""
        limit, scales = _CLIP * np.sqrt(usual), 10
        product = self.values.clip(-limit, limit) * self.mirrored.clip(-limit, limit)
        # A lone edge is far larger, and must not count for its whole neighbourhood.
        product *= self.energy < 4 * limit**2
        return self.nearby(product, scales) - 2 * usual / scales**0.5

    def is_symmetric(self) -> Mask:
        """A mask of where the band has far more symmetric power than antisymmetric."""
        even, odd = (self.nearby((self.values + s * self.mirrored) ** 2, 3) / 2 for s in (1, -1))
        return even > _SYMMETRIC * (odd + self.nearby(self.error, 3))


class MeanView:
    """The bands of one sinogram's mean view, and which of its columns see air."""

    def __init__(self, row: Sinogram, geometry: Geometry) -> None:
        order = np.argsort(geometry.view_angles() % 360, kind="stable")
        values = row.values[order[:: -(-len(order) // _MOST_VIEWS)]]
        self.geometry, self._values = geometry, values
        # Rounding in float32 stands still too.
        least = (1e-4 * float(np.ptp(values))) ** 2 + 1e-30
        self.bands = [
            _band(detail, least, geometry.center + row.axis_shift, 2**number)
            for number, detail in enumerate(_details(values))
        ]
        if (center := _center_of_symmetry(self.bands[:2])) is not None:
            self.bands = [replace(band, center=center) for band in self.bands]
        self.paired = self.bands[0].paired

    @cached_property
    def air(self) -> Mask:
        """The columns that see air in most views, and lie clear of the object's edge."""
        views = self._values[:: max(1, len(self._values) // 32)]
        views = views - views.mean(axis=1, keepdims=True)
        profile = scipy.ndimage.median_filter(np.median(views, axis=0), 5, mode="mirror")
        noise = float(np.median(np.abs(self.bands[0].values[profile <= np.median(profile)])))
        solid = profile > profile.min() + _AIR * np.ptp(profile) + 6 * noise
        inside = np.maximum.accumulate(solid) & np.maximum.accumulate(solid[::-1])[::-1]
        return ~scipy.ndimage.maximum_filter1d(inside, 5)

    def clear_of_air(self, elements: int) -> Mask:
        """The columns that lie more than `elements` inside the object's shadow."""
        return ~scipy.ndimage.maximum_filter1d(self.air, 2 * elements + 1)

    def near_outline(self, scale: int) -> Mask:
        """The columns in which a band of this scale has the object's edge, however that moves."""
        reach = 2 * scale - 4  # the air begins a few elements from the edge
        if reach <= 0:
            return np.zeros_like(self.air)
        near_shadow = scipy.ndimage.maximum_filter1d(~self.air, 2 * reach + 1)
        return near_shadow & ~self.clear_of_air(reach + 4)

    @cached_property
    def round_structure(self) -> Mask:
        """The columns with fine detail that is symmetric about the centre."""
        return self.bands[0].is_symmetric() | self.bands[1].is_symmetric()

    def circles(self, least: float) -> int:
        """The number of symmetric peaks above `least` in the finest band."""
        band = self.bands[0]
        peaks = band.values == scipy.ndimage.maximum_filter1d(band.values, 5)
        high = band.values > np.maximum(least / 4, 5 * np.sqrt(band.error))
        return int(np.count_nonzero(peaks & high & self.round_structure))

    def without(self, offsets: Floats) -> list[Band]:
        """The bands once these offsets are subtracted."""
        details = zip(self.bands, _details(offsets[None]), strict=True)
        return [replace(band, values=band.values - detail[0]) for band, detail in details]


def _center_of_symmetry(bands: list[Band]) -> float | None:
    """The place near the centre about which fine detail is clearly symmetric, if that is elsewhere.

    Round layers may lie a little off the axis, and the centre may be a little wrong.
    """
    # The square root keeps a few strong edges from deciding it.
    detail = np.sum([np.sign(band.values) * np.sqrt(np.abs(band.values)) for band in bands], axis=0)
    detail *= bands[0].energy > bands[0].error
    correlations = np.convolve(detail, detail) / max(float(detail @ detail), 1e-60)
    centers = np.arange(len(correlations)) / 2
    near = np.flatnonzero(np.abs(centers - bands[0].center) <= _OFF_CENTER)
    best = near[correlations[near].argmax()]
    chance = _SIGMAS * 2 / max(int((detail != 0).sum()), 1) ** 0.5
    moved = abs(centers[best] - bands[0].center) > _SAME_CENTER and correlations[best] > chance
    return float(centers[best]) if moved else None


def _band(detail: Floats, least_error: float, center: float, scale: int) -> Band:
    views = len(detail)
    ranked = np.sort(detail.T.copy(), axis=1)[:, views // 4 : views - views // 4]
    mean = ranked.mean(axis=1, dtype=np.float64)
    # A trimmed mean's variance follows from that of the winsorized values.
    deviations = (detail.clip(ranked[:, 0], ranked[:, -1]) - mean) * views / ranked.shape[1]
    runs = np.stack([run.mean(axis=0) for run in np.array_split(deviations, _RUNS)])
    independent, lingering = deviations.var(axis=0) / (views - 2), runs.var(axis=0) / _RUNS
    error = np.maximum(*scipy.ndimage.uniform_filter1d(np.stack([independent, lingering]), 3))
    # The object's smooth curvature is the same in every view, so it is no random error.
    trend = scipy.ndimage.uniform_filter1d(mean, 4 * scale + 1, mode="mirror")
    trend = scipy.ndimage.median_filter(trend, 8 * scale + 7, mode="mirror")
    return Band(mean - trend, error.clip(min=0) + (trend / 4) ** 2 + least_error, center, scale)
