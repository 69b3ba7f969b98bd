"""Looking at a few slices of a scan, to decide how all of it is repaired and solved."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.scan import Scan
from ctcli.imaging.volume import Array
from ctcli.measured import alignment, mistakes, truncation
from ctcli.measured.hardening import find_hardening
from ctcli.measured.pilot import Pilot
from ctcli.measured.repair import Repair, Sinogram
from ctcli.measured.verdict import Fault
from ctcli.projector.redundancy import coverage

_SAMPLED_SLICES = 5
_EMPTY = 0.15  # of the strongest slice's spread: one with less shows mostly air
_PILOT_ERROR = 0.003  # the share of flawless data that a pilot leaves
_FLAWS = {
    "rings": "Some of the detector's elements are off, which draws rings.",
    "drift": "The air does not read zero in every view, which draws a halo.",
    "outliers": "Some rays are far off, which draws lines.",
    "hardening": "The beam hardens, which draws cupping and dark bands.",
}


@dataclass
class Survey:
    """What a scan's own data say of it. With `repairing` off, its flaws are only named.

    `examining` off leaves out the search for flaws, for a scan that has none by its origin.
    """

    scan: Scan
    repairing: bool
    examining: bool = True
    repair: Repair = field(init=False)
    radius: float = 0.0  # of the object in mm, where the detector cuts it off
    material: float = 0.0  # its typical attenuation then
    is_fan: bool = True  # whether the slice that is examined is one that a 2D geometry describes

    def __post_init__(self) -> None:
        self.geometry = geometry = self.scan.geometry.as_fan()
        self.repair = Repair(self.scan)
        samples = self._samples()
        if self.examining:
            # Levelling a tilted row blurs its noise, so a row is taken as it was measured.
            self.repair.calibrate(
                samples[1 if self.scan.geometry.detector_tilt and self.is_fan else 0]
            )
        clean = [self.repair(samples[0]).values if self.examining else samples[0]]
        if self.examining and any(truncation.is_cut(y, geometry) for y in samples[1:]):
            clean += [self.repair(y).values for y in samples[1:]]
        self._typical, self._several_flaws = samples[0], {"rings", "drift"} <= self.repair.found
        cut = [y for y in (clean if self.examining else samples) if truncation.is_cut(y, geometry)]
        if cut:
            self.material = truncation.material_of(cut[0], geometry)
            self.radius = max(truncation.object_radius(y, geometry, self.material) for y in cut)
        self.seen_radius = truncation.seen_radius(clean[0], geometry)
        self._clean = clean[0]
        self.pilot = Pilot.of(geometry, self.radius)
        if self.examining and self.is_fan and np.ptp(clean[0]) > 0:
            self._examine(clean[0])

    def _samples(self) -> list[Array]:
        """Slices from all along the stack, with the one that shows most of the object first.

        Of a cone beam the orbit's plane comes first, because only that is a fan.
        """
        last = 0 if self.scan.streamed else self.scan.slices - 1
        indices = np.unique(np.linspace(0, last, _SAMPLED_SLICES + 2)[1:-1].round().astype(int))
        rows = sorted(map(self.scan.read, indices.tolist()), key=lambda y: -float(y.std()))
        rows = [y for y in rows if y.std() >= _EMPTY * rows[0].std()]
        geometry = self.scan.geometry
        if not geometry.is_cone:
            return rows
        plane = alignment.level_row(self.scan, geometry, round(geometry.row_center))
        self.is_fan = (
            0 <= round(geometry.row_center) <= last and plane.std() > _EMPTY * rows[0].std()
        )
        return [plane, *rows] if self.is_fan else rows

    def _examine(self, sinogram: Array) -> None:
        if coverage(self.scan.geometry.view_angles()).arc > 170 and not self.radius:
            self.repair.hardening = find_hardening(sinogram, self.pilot)
        if self.repair.hardening and self.geometry_check.advice:
            self.repair.hardening = None  # it would be fitted to the mistake
        if self.repair.hardening:
            self.repair.found.add("hardening")
            self.repair.notable.add("hardening")
        if self.real_detector and not self.geometry_check.advice:
            left = min(self.geometry_check.unexplained, mistakes.FITS_POORLY)
            self.repair.model_error = max(left**2 - _PILOT_ERROR**2, 0) ** 0.5

    @cached_property
    def geometry_check(self) -> mistakes.GeometryCheck:
        y = self._typical
        sinogram = self.repair(y) if self.examining else Sinogram(y, self.repair.variance(y))
        if np.ptp(y) == 0 or min(y.shape) < 3 or not self.is_fan:
            return mistakes.GeometryCheck(0.0)
        return mistakes.check_geometry(sinogram, self.geometry, self.pilot)

    @property
    def real_detector(self) -> bool:
        """Whether the scan has the marks of a real detector: blurred noise, or several flaws."""
        return self.repairing and (self.repair.noise_factor > 1 or self._several_flaws)

    def repaired(self) -> set[str]:
        """The flaws that have been taken out so far."""
        return set(self.repair.found) if self.repairing else set()

    def faults(self, asked: Geometry, widened: bool, check_geometry: bool) -> list[Fault]:
        """What speaks against an image on the grid `asked`."""
        faults = self._geometry_faults(asked) if check_geometry else []
        if self.radius:
            effect = "Values may be off by a constant" if widened else "The rim will be too bright"
            text = (
                f"The object is about {2 * self.radius:.4g} mm wide, and the detector sees "
                f"{self.scan.geometry.field_width:.4g} mm. {effect}: check them against a known "
                "material."
            )
            faults.append(Fault("doubtful", "truncation", text))
        if not self.repairing:
            faults += [
                Fault("doubtful", flaw, f"{text} Leave out --no-repair.")
                for flaw, text in _FLAWS.items()
                if flaw in self.repair.notable
            ]
        return faults

    def _geometry_faults(self, asked: Geometry) -> list[Fault]:
        check = self.geometry_check
        left = f"{100 * check.unexplained:.2g}% of them"
        if check.advice:
            return [
                Fault(
                    "bad", "geometry", f"No image fits these data in this geometry. {check.advice}"
                )
            ]
        if self.cuts_off(asked):
            side = min(np.multiply(asked.image_size, asked.pixel_size))
            text = (
                f"The image is {side:.4g} mm wide, and cuts off an object that reaches "
                f"{self.seen_radius:.4g} mm from the axis. Unless only this region is wanted, "
                "raise --size or --pixel-size."
            )
            return [Fault("bad", "geometry", text)]
        if check.unexplained > mistakes.FITS_POORLY:
            text = (
                f"The views disagree, and no image explains {left}. Check the centre and the "
                "angles, and whether the object moved."
            )
            return [Fault("doubtful", "geometry", text)]
        return []

    def cuts_off(self, asked: Geometry) -> bool:
        """Whether the detector sees more than a sliver of the object outside the image."""
        return truncation.share_outside(self._clean, self.geometry, asked) > 0.01
