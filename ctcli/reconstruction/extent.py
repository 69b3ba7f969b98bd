"""How tall a volume must be solved: a cone beam's rays meet slices that nobody asked for."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import spread_indices
from ctcli.measured.preparation import Prepared
from ctcli.measured.smoothing import running_mean
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.projector.scale import SCALE_ROWS, typical_attenuation
from ctcli.reconstruction.chunks import Chunk

_OVERLAP = 6  # slices beyond a slab whose rays are used too, so that no seam shows
_REPEATED = 4  # slices: for so far past the detector, its end row is repeated
_FAINT = 0.02  # of the largest line integral: a row with less sees only air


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
        grid = range(geometry.slice_count)
        probed = _sample_rows(scan)
        rows = np.stack([scan.read(row) for row in probed.tolist()])
        least = _FAINT * max(map(_peak, rows))
        cut = _peak(rows[0]) > least, _peak(rows[-1]) > least
        # `simulate` had nothing but the grid to project.
        occupied = grid if scan.simulated else _occupied(scan, probed, rows, radius)
        scale = typical_attenuation(Projector(geometry), torch.from_numpy(rows)[None])
        return cls(geometry, radius, occupied, float(scale), cut, prepared.is_cut)

    def slab(self, wanted: range) -> Chunk:
        """The chunk that gives these slices."""
        near = range(wanted.start - _OVERLAP, wanted.stop + _OVERLAP)
        near = range(max(near.start, self.occupied.start), min(near.stop, self.occupied.stop))
        rows = slabs.rows_seeing(self.geometry, near, self.radius)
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
            ends[side] = (math.floor(height), math.ceil(height) + 1)[side]
    return range(min(ends[0], 0), max(ends[1], geometry.slice_count))
