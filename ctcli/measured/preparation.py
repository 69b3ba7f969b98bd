"""Preparing a loaded scan for the solver: repairing it, binning it and widening its grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctcli.base import progress
from ctcli.flags.orders import Orders, RepairChoice
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.measured import plane, sampling
from ctcli.measured.repairs import truncation
from ctcli.measured.repairs.finding import Sinogram
from ctcli.measured.repairs.noise import blur_factor
from ctcli.measured.repairs.rings import Gains
from ctcli.measured.survey import Survey
from ctcli.models.problem import Hints
from ctcli.projector.cone import slabs

_KEPT_RAYS = 2**23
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
    noise_blur: float = 1.0  # as `Hints` has it, after the binning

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

    @property
    def has_adjacent_rows(self) -> bool:
        """Whether a stack's slices are the rows of one object."""
        return self.scan.joined and self.survey.rows_are_alike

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
        gains, hints = (
            self.survey.detector.corrections.get("rings"),
            Hints(self.survey.real_detector),
        )
        if self.survey.repairing and isinstance(gains, Gains):
            elements = self.binning ** (1 + self.scan.is_volume)
            hints = replace(hints, stripe_variance=gains.leftover_variance / elements)
        return replace(hints, noise_blur=self.noise_blur)

    @property
    def unseen_noise(self) -> float:
        """The factor by which the rays' variance is too low, where no repair has corrected it."""
        return 1.0 if self.scan.noise or self.scan.variance else self.noise_blur

    def extension(self, geometry: Geometry) -> truncation.Extension | None:
        """The extrapolation of views past this detector's ends, if the object is truncated."""
        if not (self.widened and self.is_cut):
            return None
        # Some of a scan's views may not show which of the detector's ends bound its field.
        whole = self.scan.geometry.with_parts(geometry.detector_array, geometry.grid)
        return truncation.Extension.to(self.radius, whole, self.survey.cut.material)


def prepare(
    scan: ScanData, repair: Orders | RepairChoice, examine: bool, binning: int | None = None
) -> Prepared:
    """Survey a scan, and apply what the survey finds if `repair` asks for it.

    If only `examine` is set, flaws are reported and left in. If `binning` is None, it is chosen
    to suit the pixel size.
    """
    orders = repair if isinstance(repair, Orders) else Orders.of(repair)
    examining, scan = is_examined(scan, orders, examine), sampling.upright(scan)
    with progress.phase(f"examining {scan.name}"):
        survey = Survey(scan if examining else sampling.thinned(scan), orders, examining)
    cut_rows = survey.cut.rows
    if scan.is_volume:
        needed = slabs.rows_seeing(survey.scan.geometry, scan.image_slices)
        cut_rows = cut_rows[needed.start : needed.stop]
    if scan.previewed or binning is None:
        binning = suitable_binning(scan, examining)
        if binning > 1 and np.mean(survey.scan.typical()[:, [0, -1]] == 0) > 0.5:
            binning = 1  # data with no noise are never binned
    scan = sampling.binned(survey.repaired_scan() if survey.repairing else scan, binning)
    if kept_bytes(scan.geometry) and not scan.corrected and (survey.repairing or binning > 1):
        scan = sampling.kept(scan)
    return Prepared(scan, survey, bool(cut_rows.any()), binning, _noise_blur(survey, binning))


def _noise_blur(survey: Survey, binning: int) -> float:
    """It is measured whatever the flags say, so that none changes how a volume is solved."""
    scan, row = survey.scan, survey.sample.rows[0].values
    if scan.simulated or not (scan.is_volume or scan.joined) or row.shape[1] < 8 * binning:
        return 1.0
    return blur_factor(Sinogram(sampling.bin_columns(row, binning)))


def is_examined(scan: ScanData, orders: Orders, examine: bool = True) -> bool:
    """Whether flaws are looked for. A scan that is simulated or corrected has none."""
    is_raw = not (scan.simulated or scan.corrected)
    return bool(orders.flaws) or (is_raw and (orders.repair or examine))


def kept_bytes(geometry: Geometry) -> int:
    """The memory in which a small volume's rows are kept once they are repaired, or else 0."""
    rays = math.prod(geometry.data_shape)
    return 8 * rays if geometry.detector_rows and rays <= _KEPT_RAYS else 0


def suitable_binning(scan: ScanData, examining: bool) -> int:
    """The binning that makes a measured scan's elements about a pixel wide."""
    if scan.previewed or not (scan.corrected or (examining and not scan.simulated)):
        return 1
    geometry, least = scan.geometry, _MUCH_FINER
    ratio = min(geometry.pixel_size) / geometry.ray_spacing
    if scan.is_volume:  # a volume is never solved on a finer grid, so it is binned sooner
        ratio, least = min(ratio, geometry.slice_spacing / geometry.row_pitch), 1.95
    if ratio < least:
        return 1
    return max(1, min(int(ratio + 0.05), scan.geometry.detector_count // 8))
