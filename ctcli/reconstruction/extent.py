"""How tall a volume must be solved: a cone beam's rays meet slices that nobody asked for."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from ctcli.geometry import Floats, Geometry, Grid
from ctcli.geometry.boxes import Box
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import spread_indices
from ctcli.measured import plane, sampling
from ctcli.measured.preparation import Prepared
from ctcli.measured.smoothing import running_mean
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.projector.scale import SCALE_ROWS, coarse_binning, typical_attenuation
from ctcli.reconstruction.chunks import Slab

_OVERLAP = 6  # slices beyond a slab whose rays are used too, so that no seam shows
_REPEATED = 4  # slices: for so far past the detector, its end row is repeated
_FAINT = 0.02  # of the largest line integral: a row with less sees only air
# A piece of a helix keeps this many times the beam's height, but no fewer slices than this.
_BEAMS, _FEWEST = 4, 48
_LONGER = 1.2  # times the usual length, up to which a helix's last piece takes what is left
_SCALE_TURNS = 8
_PROBED_RAYS = 2**18  # in a row, past which only some of the views are probed


@dataclass(frozen=True)
class Extent:
    """What all slabs of a scan have in common."""

    image: Geometry  # with the result's grid
    geometry: Geometry  # with the solver's, which may be wider
    radius: float  # mm from the axis, within which the object lies
    occupied: range  # the slices that it may be in, counted as the grid's are
    scale: float
    cut_ends: tuple[bool, bool]  # whether the object goes on past the first row, and the last
    is_cut: bool  # whether it goes on past the first or the last column
    _slabs: dict[range, Slab] = field(default_factory=dict, compare=False)

    @classmethod
    def assumed(cls, scan: ScanData) -> "Extent":
        """The extent before the data are read: an object within the field, as tall as can be."""
        geometry, occupied = scan.geometry, range(scan.geometry.slice_count)
        radius = min(geometry.image_radius, geometry.field_width / 2)
        is_open = not _is_held(scan)
        if is_open:
            rows = range(scan.slices) if geometry.is_helix else _beyond_the_ends(scan)
            seen = slabs.slices_seen(geometry, rows, radius)
            occupied = range(min(seen.start, 0), max(seen.stop, occupied.stop))
        kind, is_open = (HelixExtent, False) if geometry.is_helix else (cls, is_open)
        return kind(geometry, geometry, radius, occupied, 1.0, (is_open, is_open), False)

    @classmethod
    def of(cls, prepared: Prepared) -> "Extent":
        scan, geometry = prepared.scan, prepared.solver_geometry()
        radius = min(geometry.image_radius, max(geometry.field_width / 2, prepared.radius))
        grid, cut = range(geometry.slice_count), (False, False)
        is_held, grids = _is_held(scan), (scan.geometry, geometry)
        if geometry.is_helix:
            seen = grid if is_held else slabs.slices_seen(geometry, range(scan.slices), radius)
            occupied = range(min(seen.start, 0), max(seen.stop, grid.stop))
            scale = _scale(sampling.thinned(scan), geometry.grid.cropped(occupied), radius)
            return HelixExtent(*grids, radius, occupied, scale, cut, prepared.is_cut)
        if (count := max(_PROBED_RAYS // geometry.detector_count, 64)) < geometry.views:
            scan = sampling.take_views(scan, count)
        probed = _sample_rows(prepared)
        rows = np.stack([scan.read(row) for row in probed.tolist()])
        least = _FAINT * max(map(_peak, rows))
        if plane.has_plane(geometry) or not is_held:
            cut = _peak(rows[0]) > least, _peak(rows[-1]) > least
        occupied = grid if is_held else _occupied(scan, probed, rows, radius)
        if geometry.is_circle:
            A = Projector(scan.geometry.with_parts(geometry.grid))
            scale = float(typical_attenuation(A, torch.from_numpy(rows)[None]))
        else:
            scale = _scale(scan, geometry.grid.cropped(occupied), radius)
        return cls(*grids, radius, occupied, scale, cut, prepared.is_cut)

    def longest(self, wanted: range) -> int:
        """The most slices that a chunk keeps, whatever the memory."""
        return len(wanted)

    def split(self, wanted: range, length: int) -> list[range]:
        """The slices that each slab keeps, if none may keep more than about `length`."""
        return slabs.runs(wanted, length)

    def slab(self, wanted: range) -> Slab:
        """The slab that gives these slices."""
        if wanted not in self._slabs:
            self._slabs[wanted] = self._slab(wanted)
        return self._slabs[wanted]

    def _box(self, slices: range) -> Box:
        return Box(slices, *centred_cells(self.image.image_size, self.geometry.image_size))

    def _near(self, wanted: range) -> range:
        """The slices whose rays a chunk uses."""
        near = range(wanted.start - _OVERLAP, wanted.stop + _OVERLAP)
        return range(max(near.start, self.occupied.start), min(near.stop, self.occupied.stop))

    def _slab(self, wanted: range) -> Slab:
        rows = slabs.rows_seeing(self.geometry, self._near(wanted), self.radius)
        # The last row's rays would pile what lies beyond into the last slice that they meet.
        extra = math.ceil(_REPEATED * max(self.geometry.slice_spacing / self.geometry.row_pitch, 1))
        below, above = (
            self.cut_ends[0] and rows.start == 0,
            self.cut_ends[1] and rows.stop == self.geometry.detector_rows,
        )
        rows = range(rows.start - extra * below, rows.stop + extra * above)
        seen = slabs.slices_seen(self.geometry, rows, self.radius)
        start = min(max(seen.start, self.occupied.start), wanted.start)
        solved = range(start, max(min(seen.stop, self.occupied.stop), wanted.stop))
        own = range(
            max(self._row(wanted.start), rows.start), min(self._row(wanted.stop), rows.stop)
        )
        return Slab(self.image, self._box(solved), rows, own, self.is_cut, self.scale)

    def _row(self, index: int) -> int:
        """The detector row that meets a slice's lower face at the axis."""
        geometry = self.geometry
        height = (index - 0.5 - geometry.slice_center) * geometry.slice_spacing
        row = round(geometry.row_center + 0.5 + height / geometry.row_pitch)
        return min(max(row, 0), geometry.detector_rows)


class HelixExtent(Extent):
    """A piece of a helix takes only its own views, and of those only the rays that stay in it."""

    @cached_property
    def _met(self) -> tuple[Floats, Floats]:
        return slabs.slices_met(self.geometry, self.radius)

    def longest(self, wanted: range) -> int:
        geometry = self.geometry
        return max(math.ceil(_BEAMS * geometry.collimation / geometry.slice_spacing), _FEWEST)

    def split(self, wanted: range, length: int) -> list[range]:
        """The pieces have one length, however long the helix is."""
        spare = _LONGER if length == self.longest(wanted) else 1
        count = max(math.ceil(len(wanted) / length - spare), 0)
        return [wanted[n * length :][: length if n < count else None] for n in range(count + 1)]

    def _slab(self, wanted: range) -> Slab:
        near, occupied = self._near(wanted), self.occupied
        rows, views = slabs.seeing(self._met, near)
        low, high = (ends[rows.start : rows.stop, views.start : views.stop] for ends in self._met)
        meets = (high > near.start - 1) & (low < near.stop)
        low, high = (ends.clip(occupied.start, occupied.stop - 1) for ends in (low, high))
        first = math.floor(low[meets].min(initial=wanted.start))
        last = math.ceil(high[meets].max(initial=wanted.stop - 1))
        rays = (low >= first) & (high <= last)
        box = self._box(range(first, last + 1))
        return Slab(self.image, box, rows, rows, self.is_cut, self.scale, views, rays)


def centred_cells(inner: tuple[int, ...], outer: tuple[int, ...]) -> list[range]:
    """The cells of a grid of the size `outer`, counted in one of `inner` with the same middle."""
    return [range((a - b) // 2, (a + b) // 2) for a, b in zip(inner, outer, strict=True)]


def _is_held(scan: ScanData) -> bool:
    """Whether the grid holds the object's whole height.

    `simulate` had nothing but the grid to project. Rays that climb steeply are taken to cross a
    flat object.
    """
    return scan.simulated or plane.is_steep(scan.geometry)


def _beyond_the_ends(scan: ScanData) -> range:
    return range(-scan.slices, 2 * scan.slices)


def _scale(scan: ScanData, grid: Grid, radius: float) -> float:
    """The typical attenuation on any orbit. On a helix, it is that of the heaviest part."""
    scan = replace(scan, geometry=scan.geometry.with_parts(grid))
    scan = sampling.binned(scan, coarse_binning(scan.geometry))
    values, geometry = np.stack(list(scan)), scan.geometry
    if geometry.is_helix:
        count = min(math.ceil(_SCALE_TURNS * geometry.views / geometry.turns), geometry.views)
        first = int(np.convolve(values.mean(axis=(0, 2)), np.ones(count), "valid").argmax())
        geometry = geometry.with_views(range(first, first + count))
        seen = slabs.slices_seen(geometry, range(scan.slices), radius)
        slices = range(max(seen.start, 0), min(seen.stop, geometry.slice_count))
        geometry, values = geometry.cropped(slices=slices), values[:, first : first + count]
    return float(typical_attenuation(Projector(geometry), torch.from_numpy(values)[None]))


def _sample_rows(prepared: Prepared) -> np.ndarray:
    """The indices of some rows from end to end. If a thin object lies between, one moves to it."""
    count, means = prepared.scan.slices, prepared.survey.overview.means.mean(axis=1)
    probed, height = spread_indices(count, SCALE_ROWS), min(prepared.binning, len(means))
    masses = means[: count * height].reshape(count, height).mean(axis=1)
    masses -= masses.min() * prepared.survey.repairing  # the overview has the beam's drift in it
    if masses[probed].max() < masses.max() / 2 and len(probed) < count:
        heaviest = int(masses.argmax())
        probed[min(int(np.searchsorted(probed, heaviest)), len(probed) - 2)] = heaviest
    return probed


def _peak(sinogram: np.ndarray) -> float:
    return float(running_mean(sinogram, max(3, sinogram.shape[1] // 32)).max())


def _occupied(scan: ScanData, probed: np.ndarray, rows: np.ndarray, radius: float) -> range:
    """The grid, and as far beyond it as the rows that see something allow.

    Every point passes in front of the axis in some view, so it is no higher than its highest ray
    is there. An object that fills the detector may go on for as far as any ray does.
    """
    geometry = scan.geometry
    peaks = np.array([_peak(row) for row in rows])
    least, seen = _FAINT * peaks.max(), slabs.slices_seen(geometry, _beyond_the_ends(scan), radius)
    filled, ends = np.flatnonzero(peaks >= least), [seen.start, seen.stop]
    for side, (inner, outward) in enumerate(
        ((filled[0], -1), (filled[-1], 1)) if len(filled) else ()
    ):
        if 0 <= inner + outward < len(probed):
            row = int(probed[inner + outward])
            while _peak(scan.read(row - outward)) < least:
                row -= outward
            height = geometry.row_heights()[row] / geometry.slice_spacing + geometry.slice_center
            if not geometry.is_circle:
                low, high = slabs.slices_met(geometry.cropped(range(row, row + 1)), 0)
                height = (low.min(), high.max())[side]
            ends[side] = (math.floor(height), math.ceil(height) + 1)[side]
    return range(min(ends[0], 0), max(ends[1], geometry.slice_count))
