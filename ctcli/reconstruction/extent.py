"""How tall a volume must be solved: a cone beam's rays meet slices that nobody asked for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ctcli.geometry import Floats, Geometry, Grid
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import spread_indices
from ctcli.measured import plane, sampling
from ctcli.measured.preparation import Prepared
from ctcli.measured.smoothing import running_mean
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.projector.scale import SCALE_ROWS, coarse_binning, typical_attenuation
from ctcli.reconstruction.chunks import Chunk

_OVERLAP = 6  # slices beyond a slab whose rays are used too, so that no seam shows
_REPEATED = 4  # slices: for so far past the detector, its end row is repeated
_FAINT = 0.02  # of the largest line integral: a row with less sees only air
# A piece of a helix keeps this many times the beam's height, but no fewer slices than this.
_BEAMS, _FEWEST = 4, 48
_SCALE_TURNS = 8


@dataclass(frozen=True)
class Extent:
    """What all slabs of a scan have in common."""

    geometry: Geometry
    radius: float  # mm from the axis, within which the object lies
    occupied: range  # the slices that it may be in, counted as the grid's are
    scale: float
    cut_ends: tuple[bool, bool]  # whether the object goes on past the first row, and the last
    is_cut: bool  # whether it goes on past the first or the last column

    @classmethod
    def of(cls, prepared: Prepared) -> "Extent":
        scan, geometry = prepared.scan, prepared.solver_geometry()
        radius = min(geometry.image_radius, max(geometry.field_width / 2, prepared.radius))
        grid, cut = range(geometry.slice_count), (False, False)
        # `simulate` had nothing but the grid to project. Rays that climb steeply are taken to
        # cross a flat object, which the grid holds too.
        is_held = scan.simulated or plane.is_steep(geometry)
        if geometry.is_helix:
            seen = grid if is_held else slabs.slices_seen(geometry, range(scan.slices), radius)
            occupied = range(min(seen.start, 0), max(seen.stop, grid.stop))
            scale = _scale(sampling.thinned(scan), geometry.grid.cropped(occupied), radius)
            return HelixExtent(geometry, radius, occupied, scale, cut, prepared.is_cut)
        probed = _sample_rows(scan)
        rows = np.stack([scan.read(row) for row in probed.tolist()])
        least = _FAINT * max(map(_peak, rows))
        if plane.has_plane(geometry) or not is_held:
            cut = _peak(rows[0]) > least, _peak(rows[-1]) > least
        occupied = grid if is_held else _occupied(scan, probed, rows, radius)
        if geometry.is_circle:
            scale = float(typical_attenuation(Projector(geometry), torch.from_numpy(rows)[None]))
        else:
            scale = _scale(scan, geometry.grid.cropped(occupied), radius)
        return cls(geometry, radius, occupied, scale, cut, prepared.is_cut)

    def longest(self, wanted: range) -> int:
        """The most slices that a chunk keeps, whatever the memory."""
        return len(wanted)

    def _near(self, wanted: range) -> range:
        """The slices whose rays a chunk uses."""
        near = range(wanted.start - _OVERLAP, wanted.stop + _OVERLAP)
        return range(max(near.start, self.occupied.start), min(near.stop, self.occupied.stop))

    def slab(self, wanted: range) -> Chunk:
        """The chunk that gives these slices."""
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
        return Chunk(wanted, solved, rows, own, self.is_cut, self.scale)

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

    def slab(self, wanted: range) -> Chunk:
        near, occupied = self._near(wanted), self.occupied
        rows, views = slabs.seeing(self._met, near)
        low, high = (ends[rows.start : rows.stop, views.start : views.stop] for ends in self._met)
        meets = (high > near.start - 1) & (low < near.stop)
        low, high = (ends.clip(occupied.start, occupied.stop - 1) for ends in (low, high))
        first = math.floor(low[meets].min(initial=wanted.start))
        last = math.ceil(high[meets].max(initial=wanted.stop - 1))
        rays = (low >= first) & (high <= last)
        solved = range(first, last + 1)
        return Chunk(wanted, solved, rows, rows, self.is_cut, self.scale, views, rays)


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


def _sample_rows(scan: ScanData) -> np.ndarray:
    """The indices of some rows from end to end. If a thin object lies between, one moves to it."""
    probed = spread_indices(scan.slices, SCALE_ROWS)
    masses = np.array([scan.read(row).mean() for row in range(scan.slices)])
    if masses[probed].max() < masses.max() / 2 and len(probed) < scan.slices:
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
    least, seen = (
        _FAINT * peaks.max(),
        slabs.slices_seen(geometry, range(-scan.slices, 2 * scan.slices), radius),
    )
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
