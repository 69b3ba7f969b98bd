"""What a plan needs to know of a scan, which its headers nearly settle."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from ctcli.flags.orders import Orders
from ctcli.flags.solving import Solving
from ctcli.geometry import Geometry
from ctcli.geometry.boxes import Box
from ctcli.imaging.scan import ScanData
from ctcli.measured import preparation, sampling
from ctcli.measured.calibration.miniature import FINEST
from ctcli.measured.plane import has_plane
from ctcli.measured.preparation import Prepared
from ctcli.reconstruction.extent import Extent

# The survey keeps its sampled rows as measured and as corrected, and works on them in float64.
_HELD_ROWS, _WORKING_ROWS = 50, 70
_WORKING_FRAMES, _ALIGNING_COPIES = 24, 12
_SUMMARIES = 60  # bytes for each row and view, and for each row and column
_WRITTEN_SLICES = 6  # copies of a slice, on its way into a file

# Seconds on one core for a row and for each of its rays: in the survey's passes, to read them for
# a chunk, and to find their variance or take one flaw out of them.
_SURVEY, _READ, _REPAIR = (2e-3, 2.7e-8), (2e-4, 1.2e-8), (5e-3, 1e-7)
_LIKELY_FLAWS = 1.3  # between a flawless scan and one with rings, drift and outliers
_ALIGNING = 1e-5  # for each voxel and ray of the small copy
_FITS = 2e-5  # for each ray of one row, to look for flaws in the sampled rows


@dataclass(frozen=True)
class Workload:
    """`scan` is as it will be solved, and `stored` as it is read. Neither needs to have data."""

    scan: ScanData
    stored: ScanData
    is_examined: bool
    is_repaired: bool
    prepared: Prepared | None = field(default=None, repr=False)
    is_aligned: bool = False  # its views' shifts are still to be found
    has_metal: bool = False  # which is to be repaired

    @classmethod
    def expected(cls, scan: ScanData, flags: Solving, views: int | None) -> "Workload":
        """The workload as far as headers and flags tell, which is what `prepare` mostly gives."""
        orders, stored, binning = Orders.of(flags.repair), sampling.upright(scan), flags.bin
        examining = preparation.is_examined(scan, orders)
        if scan.previewed or binning is None:
            binning = preparation.suitable_binning(stored, examining)
        scan = sampling.binned(stored, binning)
        scan = sampling.take_views(scan, views) if views else scan
        is_aligned = flags.align or (flags.center == "auto" and not has_plane(stored.geometry))
        has_metal = "metal" in orders.flaws or bool(orders.repair and scan.beam.hardens_in_metal)
        return cls(
            scan, stored, examining, examining and orders.repair, None, is_aligned, has_metal
        )

    @classmethod
    def of(cls, prepared: Prepared) -> "Workload":
        survey = prepared.survey
        given = prepared.scan, survey.scan, survey.examining, survey.repairing, prepared
        return cls(*given, has_metal=survey.metal_repair is not None)

    @property
    def wanted(self) -> Box:
        """The result's voxels."""
        return Box(self.scan.image_slices, *self.scan.image_region)

    @property
    def result_bytes(self) -> int:
        return 4 * self.wanted.voxels

    @cached_property
    def extents(self) -> list[Extent]:
        """A volume's extent as it is assumed, and then as the data show it, if they are read."""
        return [Extent.assumed(self.scan), *([Extent.of(self.prepared)] if self.prepared else [])]

    def is_cut(self, row: int | None = None) -> bool:
        """Whether the detector is known to cut off the object: in a stack's row, or in any."""
        if not self.prepared or row is None:
            return bool(self.prepared and self.prepared.is_cut)
        rows = self.prepared.survey.cut.rows
        return bool(rows[row % len(rows)])

    def solver_geometry(self, is_cut: bool) -> Geometry:
        """The geometry on the solver's grid, which may be wider than the result's."""
        prepared = self.prepared
        return prepared.where_cut(is_cut).solver_geometry() if prepared else self.scan.geometry

    @property
    def _surveyed_row(self) -> int:
        """The rays in a row that the survey examines."""
        stored = self.stored if self.is_examined else sampling.thinned(self.stored)
        return math.prod(stored.geometry.sinogram_shape)

    @cached_property
    def held_bytes(self) -> float:
        """The memory that reading, repairing and writing keep while a chunk is solved."""
        stored, rows = self.stored, min(self.stored.slices + 3, 9) / 9
        summaries = _SUMMARIES * stored.slices * sum(stored.geometry.sinogram_shape)
        rays = _HELD_ROWS * rows * self._surveyed_row * (1 if self.is_examined else 0.4)
        slices = _WRITTEN_SLICES * math.prod(self.wanted.shape[1:])
        every_view = self.scan.geometry.with_parts(stored.geometry.orbit)
        kept = preparation.kept_bytes(every_view) * (self.is_repaired or self._is_binned)
        return stored.held_bytes + summaries * self.is_examined + 4 * (rays + slices) + kept

    @property
    def _is_binned(self) -> bool:
        return self.scan.geometry.detector_count < self.stored.geometry.detector_count

    @cached_property
    def survey_bytes(self) -> float:
        """The further memory that examining the scan takes, before and after it is solved."""
        rows = _WORKING_ROWS * self._surveyed_row * (1 if self.is_examined else 0.3)
        frames = _WORKING_FRAMES * self.stored.slices * self.stored.geometry.detector_count
        return 4 * max(rows, frames * self.is_examined, _ALIGNING_COPIES * self._aligned_values)

    @property
    def _aligned_values(self) -> int:
        """The voxels and the rays of the small copy on which the views are aligned."""
        geometry = self.stored.geometry
        side = min(geometry.detector_count, FINEST)
        return side * min(self.stored.slices, side) * (side + geometry.views) * self.is_aligned

    @property
    def is_slow_to_read(self) -> bool:
        """Whether a row costs enough to keep it for the next chunk."""
        every_view = self.scan.geometry.with_parts(self.stored.geometry.orbit)
        return (self.is_repaired or self._is_binned) and not preparation.kept_bytes(every_view)

    def reading_seconds(self, rows: float) -> float:
        """The time to survey the scan, and to read so many of the solver's rows for chunks."""
        row = math.prod(self.stored.geometry.sinogram_shape)
        surveyed = self._surveyed_row
        survey = self.stored.slices * (_SURVEY[0] + _SURVEY[1] * surveyed)
        flaws = len(self.prepared.survey.repaired()) if self.prepared else _LIKELY_FLAWS
        repair = (1 + flaws) * (_REPAIR[0] + _REPAIR[1] * row) * self.is_repaired
        each = self.stored.slices / self.scan.slices * (_READ[0] + _READ[1] * row + repair)
        survey += _ALIGNING * self._aligned_values
        return survey + _FITS * surveyed * self.is_examined + rows * each
