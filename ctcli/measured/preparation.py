"""From a loaded scan to the one that is solved: repaired, binned, and on a wide enough grid."""

from dataclasses import dataclass, replace

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.scan import Scan
from ctcli.measured import sampling, truncation
from ctcli.measured.survey import Survey
from ctcli.models.problem import Hints

_MUCH_FINER = 2.5  # elements a pixel


@dataclass(frozen=True)
class Prepared:
    """A scan on the grid that was asked for, and what is known of it.

    `radius` is how far from the axis the solver's grid must reach, in mm, or 0.
    """

    scan: Scan
    survey: Survey
    radius: float = 0.0
    binning: int = 1

    def with_views(self, count: int | None) -> "Prepared":
        return replace(self, scan=sampling.take_views(self.scan, count)) if count else self

    def as_fan(self) -> "Prepared":
        """With the geometry of the orbit's plane."""
        return replace(self, scan=replace(self.scan, geometry=self.scan.geometry.as_fan()))

    @property
    def slices(self) -> int:
        """How many the result has."""
        return len(self.scan.image_slices)

    @property
    def widened(self) -> bool:
        return self.radius > 0

    def solver_geometry(self) -> Geometry:
        geometry = self.scan.geometry
        return truncation.widened(geometry, self.radius) if self.radius else geometry

    def hints(self) -> Hints:
        if not self.survey.repairing:
            return Hints()
        elements = self.binning ** (1 + self.scan.geometry.is_cone)
        return Hints(self.survey.real_detector, self.survey.repair.stripe_variance / elements)

    def extension(self) -> truncation.Extension | None:
        """How to continue the views past the detector's ends, where the object does."""
        if not (self.widened and self.survey.radius):
            return None
        return truncation.Extension.to(self.radius, self.scan.geometry, self.survey.material)


def prepare(scan: Scan, repair: bool, examine: bool, binning: int | None = None) -> Prepared:
    """Survey a scan, and apply what the survey finds if `repair` is set.

    With `examine` alone, flaws are looked for and left in. `binning` None suits the pixels.
    """
    flawed = not scan.simulated and (repair or examine)
    survey = Survey(scan, repairing=repair and flawed, examining=flawed)
    if binning is None:
        binning = _suitable_binning(scan) if flawed else 1
    radius = 0.0
    if repair and (survey.radius or survey.cuts_off(scan.geometry)):
        radius = survey.radius or 1.03 * survey.seen_radius
    if survey.repairing:
        scan = survey.repair.applied()
    scan = sampling.binned(scan, binning)
    if scan.geometry.is_cone and (survey.repairing or binning > 1):  # slabs share their rows
        scan = sampling.kept(scan)
    return Prepared(scan, survey, radius, binning)


def _suitable_binning(scan: Scan) -> int:
    """Elements about as wide as the pixels. Exact data lose by binning, so they are left alone."""
    geometry, least = scan.geometry, _MUCH_FINER
    ratio = min(geometry.pixel_size) / geometry.ray_spacing
    if geometry.is_cone:  # a volume is never solved on a finer grid, so it is binned sooner
        ratio, least = min(ratio, geometry.slice_spacing / geometry.row_pitch), 1.95
    if ratio < least or np.mean(scan.typical()[:, [0, -1]] == 0) > 0.5:
        return 1
    return max(1, min(int(ratio + 0.05), scan.geometry.detector_count // 8))
