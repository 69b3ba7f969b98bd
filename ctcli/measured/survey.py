"""Examining a scan's own data for flaws, for truncation and for errors in the geometry."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ctcli.base.errors import InputError
from ctcli.flags.orders import Orders
from ctcli.imaging.scan import ScanData
from ctcli.measured import plane, sampling
from ctcli.measured.overview import LARGEST, Overview, bounded
from ctcli.measured.pilot import Pilot, Sketch
from ctcli.measured.repairs import hardening, metal, noise, truncation
from ctcli.measured.repairs.chain import Chain, fit_detector_flaws
from ctcli.measured.repairs.finding import Finding, Sample, Sinogram, Status
from ctcli.measured.verdict.geometry import FITS_POORLY, GeometryCheck, check_geometry

_PILOT_ERROR = 0.003  # the pilot's residual on flawless data, as a share of the data
_UNLIKE = 2.5  # times the change between columns: rows that differ by more are not adjacent
# Elements off a plain circle, past which a flaw is not judged: on average, and in any one view.
_STEADY = {"rings": 0.25, "outliers": 1.0}


class Survey:
    """The findings on a scan. They come from an overview of every row and a close look at a few.

    If `orders.repair` is off, flaws are only reported. If `examining` is off they are not looked
    for, which suits a simulated scan.
    """

    def __init__(self, scan: ScanData, orders: Orders, examining: bool = True) -> None:
        self.scan, self.orders, self.examining = scan, orders, examining
        self.geometry, self.has_plane = scan.geometry.as_fan(), plane.has_plane(scan.geometry)
        self.overview = Overview.of(scan, examining)
        if np.median(np.abs(self.overview.means).max(axis=0)) > LARGEST / 10:
            raise InputError(
                f"{scan.name}: values of over {LARGEST:.0e} overflow. Line integrals are mostly "
                "under 20."
            )
        self._row = self._row_reader()
        indices, has_plane = self._sampled_rows()
        rows = [self._row(index) for index in indices]
        self.measured = Sample(rows, self.geometry, has_plane, scan.open_beam_known)
        self.detector, sample = Chain(), self.measured
        if examining:
            self.detector, sample = fit_detector_flaws(sample, orders.flaws, self._unjudged())
        self._corrected = dict(zip(indices, sample.rows, strict=True))
        self._streamed_repairs: set[str] = set()
        self.noise_blur = noise.blur_factor(sample.rows[0]) if examining else 1.0
        self.noise = noise.NoiseModel(1.0 if scan.noise else self.noise_blur)
        strongest = int(self.overview.spreads.argmax())
        self.cut = truncation.Cut.of(self.overview.ends, self.geometry, self._values, strongest)
        self.sample = self._with_level_plane(sample)
        self.pilot = Pilot.of(self.geometry, bool(self.cut))
        self.spectrum = self._fit_spectrum() if examining else Chain()
        if scan.beam.hardens_in_metal and "metal" not in self.spectrum.corrections:
            self.spectrum = self.spectrum.then("metal", metal.simulated(scan.water))
        if "hardening" in self.spectrum.corrections.keys() - orders.flaws and self.check.is_wrong:
            # The curvature would have been fitted to the mistake.
            self.spectrum = self.spectrum.then("hardening", Finding(Status.UNCHECKED))
        if self.real_detector and not self.check.is_wrong:
            left = min(self.check.unexplained, FITS_POORLY)
            self.noise = replace(self.noise, model_error=max(left**2 - _PILOT_ERROR**2, 0) ** 0.5)

    def _unjudged(self) -> set[str]:
        """The flaws whose evidence needs a steadier circle than this orbit is."""
        if self.scan.geometry.is_circle:
            return set()
        if not self.has_plane:
            return {"rings", "outliers"}
        moved = plane.displacements(self.scan.geometry)
        off = {"rings": np.abs(moved[0].mean(axis=0)).max(), "outliers": np.abs(moved).max()}
        return {flaw for flaw, elements in off.items() if elements > _STEADY[flaw]}

    def _row_reader(self) -> Callable[[int], Sinogram]:
        scan = self.scan
        read = lru_cache(maxsize=3)(lambda index: bounded(scan.read(index)))

        def row(index: int) -> Sinogram:
            if not scan.is_volume:
                return Sinogram(read(index), scan.noise)
            near = {i: read(i) for i in range(max(index - 1, 0), min(index + 2, scan.slices))}
            shift = plane.axis_shift(scan.geometry, index)
            return Sinogram(near.pop(index), scan.noise, tuple(near.values()), shift)

        return row

    def _sampled_rows(self) -> tuple[list[int], bool]:
        """The rows for a close look, and whether the first is one that a 2D geometry describes.

        In a cone beam that is only so in the orbit's plane.
        """
        rows, geometry = self.overview.sample_rows(), self.scan.geometry
        if not self.scan.is_volume:
            return rows, True
        level, shown = round(geometry.row_center), self.overview.shows_object()
        if self.has_plane and 0 <= level < self.scan.slices and shown[level]:
            return list(dict.fromkeys([level, *rows])), True
        return rows, False

    def _without_detector_flaws(self, index: int) -> Sinogram:
        if index in self._corrected:
            return self._corrected[index]
        if not (self.scan.streamed and self.examining):
            return self.detector.apply(self._row(index))
        # A stream's later slices could not be seen in advance, so each is judged as it comes.
        alone = replace(self.measured, rows=[self._row(index)])
        chain, corrected = fit_detector_flaws(alone, self.orders.flaws)
        self._streamed_repairs |= chain.corrections.keys()
        return corrected.rows[0]

    def _values(self, index: int) -> np.ndarray:
        return self._without_detector_flaws(index).values

    def _with_level_plane(self, sample: Sample) -> Sample:
        """The sample with its first row resampled to the orbit's plane, where that is no row."""
        geometry, first = self.scan.geometry, sample.rows[0]
        if not (sample.exact and (geometry.detector_tilt or not geometry.is_circle)):
            return sample
        corrected = replace(self.scan, source=self._values)
        level = plane.level_row(corrected, geometry, geometry.row_center)
        return replace(sample, rows=[first.changed(level), *sample.rows[1:]])

    def _fit_spectrum(self) -> Chain:
        """Fit metal and beam hardening, the two flaws that come from a polychromatic beam."""
        if not (self.has_plane or self.orders.flaws & {"metal", "hardening"}):
            return Chain(dict.fromkeys(("metal", "hardening"), Finding(Status.UNCHECKED)))
        sketches = [Sketch(self.pilot, row.values, bool(self.cut)) for row in self.sample.rows]
        found = metal.fit(self.sample, sketches, "metal" in self.orders.flaws)
        chain, sample, sketch = Chain({"metal": found}), self.sample, sketches[0]
        if ordered := "hardening" in self.orders.flaws:
            sample = replace(sample, rows=[metal.without_metal(sample, found)])
            sketch = replace(sketch, sinogram=sample.rows[0].values)
        elif found.status is Status.FOUND:
            return chain.then("hardening", Finding(Status.UNCHECKED))
        return chain.then("hardening", hardening.fit(sample, sketch, ordered))

    @cached_property
    def plane(self) -> Sinogram:
        """The row on which the geometry is judged, with every correction applied."""
        return self.noise.apply(self.spectrum.apply(self.sample.rows[0]))

    @cached_property
    def check(self) -> GeometryCheck:
        """Whether the geometry fits the data."""
        if not (self.sample.exact and self.shows_object) or min(self.geometry.sinogram_shape) < 3:
            return GeometryCheck(judged=False)
        check = check_geometry(self.plane, self.geometry, self.pilot, bool(self.cut))
        if check.text and not (check.specific or self.cut) and truncation.grazes(self.plane.values):
            # A table or a wire that leaves the field is too slight to count as truncation, but no
            # image inside the field explains it.
            return check_geometry(self.plane, self.geometry, Pilot.of(self.geometry, True), True)
        return check

    @cached_property
    def shows_object(self) -> bool:
        """Whether the scan holds more than noise."""
        return any(truncation.stands_out(row.values) for row in self.sample.rows)

    @cached_property
    def rows_are_alike(self) -> bool:
        """Whether a stack changes from row to row about as little as from column to column.

        A file may hold only every tenth row, or the slices of several samples.
        """
        scan, filled = self.scan, np.flatnonzero(self.overview.shows_object()[:-1])
        if scan.slices < 3 or not filled.size:
            return True
        rows = sorted({int(filled[int(at * len(filled))]) for at in (0.1, 0.3, 0.5, 0.7, 0.9)})
        pairs = ([sampling.without_wild_values(scan.read(n + k)) for k in (0, 1)] for n in rows)
        unlike = [np.std(b - a) > _UNLIKE * np.std(np.diff(a)) for a, b in pairs]
        return bool(np.mean(unlike) <= 0.5)

    @property
    def findings(self) -> dict[str, Finding]:
        return self.detector.findings | self.spectrum.findings

    @property
    def repairing(self) -> bool:
        return self.orders.repair and self.examining

    @property
    def real_detector(self) -> bool:
        """Whether the scan has the marks of a real detector: blurred noise, or several flaws."""
        several = {"rings", "drift"} <= self.detector.corrections.keys()
        return self.repairing and (self.noise_blur > 1 or several)

    def repaired(self) -> set[str]:
        """The flaws that are taken out."""
        flaws = {*self.detector.corrections, *self.spectrum.corrections, *self._streamed_repairs}
        return flaws if self.repairing else {"metal"} if self.metal_repair else set()

    @property
    def metal_repair(self) -> metal.Metal | None:
        """The metal that the solver is to take out and put back."""
        found = self.spectrum.corrections.get("metal")
        return found if self.orders.repair and isinstance(found, metal.Metal) else None

    def leave_metal_in(self) -> None:
        """Give up a repair of metal that the user has not asked for."""
        self.spectrum = self.spectrum.then(
            "metal", replace(self.findings["metal"], correction=None)
        )

    def repaired_scan(self) -> ScanData:
        """The scan, with each row corrected as it is read."""

        @lru_cache(maxsize=1)
        def row(index: int) -> Sinogram:
            return self.noise.apply(self.spectrum.apply(self._without_detector_flaws(index)))

        return replace(
            self.scan,
            source=lambda index: row(index).values,
            variance=lambda index: row(index).variance,
        )
