"""Preparing a loaded scan for the solver: repairing it, binning it and widening its grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctcli.flags.orders import Orders, RepairChoice
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.measured import plane, sampling
from ctcli.measured.repairs import truncation
from ctcli.measured.repairs.rings import Gains
from ctcli.measured.survey import Survey
from ctcli.models.problem import Hints
from ctcli.projector.cone import slabs

_MUCH_FINER = 2.5  # elements a pixel
_SLIVER = 0.01  # a share of a view's sum: so little of the object may lie outside the image
_BORDER = 1.03  # times the object's radius, for a grid that must hold it


@dataclass(frozen=True)
class Prepared:
    """A scan on the grid that was asked for, and what is known of it.

    `is_cut` says whether the detector cuts off the object in the slices that are wanted.
    """

    scan: ScanData
    survey: Survey
    is_cut: bool = False
    binning: int = 1

    def with_views(self, count: int | None) -> "Prepared":
        return replace(self, scan=sampling.take_views(self.scan, count)) if count else self

    def where_cut(self, is_cut: bool) -> "Prepared":
        """A copy for only the slices that the detector truncates, or for only the others."""
        return self if is_cut == self.is_cut else replace(self, is_cut=is_cut)

    def as_fan(self) -> "Prepared":
        """A copy with the fan geometry of the orbit's plane."""
        return replace(self, scan=replace(self.scan, geometry=self.scan.geometry.as_fan()))

    @property
    def slices(self) -> int:
        """The number of slices that the result has."""
        return len(self.scan.image_slices)

    @cached_property
    def seen_radius(self) -> float:
        """How far from the axis the detector sees the object reach, in mm."""
        rows = self.survey.sample.rows
        return max(truncation.seen_radius(row.values, self.survey.geometry) for row in rows)

    @cached_property
    def is_cropped(self) -> bool:
        """Whether the detector sees more than a sliver of the object outside the image."""
        fan, image, rows = self.survey.geometry, self.scan.geometry, self.survey.sample.rows
        return max(truncation.share_outside(row.values, fan, image) for row in rows) > _SLIVER

    @cached_property
    def radius(self) -> float:
        """How far from the axis the solver's grid must reach, in mm, or 0 if the image's does."""
        if not self.survey.orders.repair:
            return 0.0
        field = self.survey.geometry.field_width / 2
        if self.is_cut:
            # Steep rays cross a plate far from the axis, before and behind it.
            is_plate = plane.is_steep(self.scan.geometry)
            return truncation.WIDEST * field if is_plate else self.survey.cut.radius
        return _BORDER * min(self.seen_radius, field) * self.is_cropped

    @property
    def widened(self) -> bool:
        return self.radius > 0

    def solver_geometry(self) -> Geometry:
        geometry = self.scan.geometry
        return truncation.widened(geometry, self.radius) if self.radius else geometry

    def hints(self) -> Hints:
        gains = self.survey.detector.corrections.get("rings")
        if not (self.survey.repairing and isinstance(gains, Gains)):
            return Hints(self.survey.real_detector)
        elements = self.binning ** (1 + self.scan.is_volume)
        return Hints(self.survey.real_detector, gains.leftover_variance / elements)

    def extension(self) -> truncation.Extension | None:
        """The extrapolation of the views past the detector's ends, if the object is truncated."""
        if not (self.widened and self.is_cut):
            return None
        return truncation.Extension.to(self.radius, self.scan.geometry, self.survey.cut.material)


def prepare(
    scan: ScanData, repair: Orders | RepairChoice, examine: bool, binning: int | None = None
) -> Prepared:
    """Survey a scan, and apply what the survey finds if `repair` asks for it.

    If only `examine` is set, flaws are reported and left in. If `binning` is None, it is chosen
    to suit the pixel size.
    """
    orders = repair if isinstance(repair, Orders) else Orders.of(repair)
    is_raw = not (scan.simulated or scan.corrected)
    examining = bool(orders.flaws) or (is_raw and (orders.repair or examine))
    scan = sampling.upright(scan)
    survey = Survey(scan if examining else sampling.thinned(scan), orders, examining)
    cut_rows = survey.cut.rows
    if scan.is_volume:
        needed = slabs.rows_seeing(survey.scan.geometry, scan.image_slices)
        cut_rows = cut_rows[needed.start : needed.stop]
    if binning is None:
        is_measured = scan.corrected or (examining and not scan.simulated)
        binning = _suitable_binning(survey.scan) if is_measured else 1
    scan = sampling.binned(survey.repaired_scan() if survey.repairing else scan, binning)
    if scan.is_volume and (survey.repairing or binning > 1):  # slabs share their rows
        scan = sampling.kept(scan)
    return Prepared(scan, survey, bool(cut_rows.any()), binning)


def _suitable_binning(scan: ScanData) -> int:
    """The binning that makes elements about a pixel wide. Noiseless data are never binned."""
    geometry, least = scan.geometry, _MUCH_FINER
    ratio = min(geometry.pixel_size) / geometry.ray_spacing
    if scan.is_volume:  # a volume is never solved on a finer grid, so it is binned sooner
        ratio, least = min(ratio, geometry.slice_spacing / geometry.row_pitch), 1.95
    if ratio < least or np.mean(scan.typical()[:, [0, -1]] == 0) > 0.5:
        return 1
    return max(1, min(int(ratio + 0.05), scan.geometry.detector_count // 8))
