"""Taking a detector's flaws out of a scan, as far as the scan itself proves them.

A scan is taken as A x + an offset an element + an offset a view + rare outliers + noise. Each term
is estimated from the sinogram alone, and is left out unless it is significant, so a flawless scan
passes through unchanged. None of them can absorb a wrong geometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import torch

from ctcli.imaging.noise import is_white, ray_variance
from ctcli.imaging.scan import Scan
from ctcli.imaging.volume import Array
from ctcli.measured import air, outliers, rings
from ctcli.measured.hardening import Hardening
from ctcli.measured.sampling import bin_columns
from ctcli.projector import Projector

_NOTABLE = 0.01  # of the object's contrast: a flaw of this size spoils an image that keeps it


@dataclass(frozen=True)
class Sinogram:
    """One slice's line integrals, and each ray's variance."""

    values: Array
    variance: Array


@dataclass
class Repair:
    """Repairs one slice at a time, and notes what it finds. The settings hold for all slices."""

    scan: Scan
    offsets: Array | None = None  # the beam's drift, for slices that have no air of their own
    contrast: float = 0.0  # of a typical slice, by which a slice of air is judged too
    noise_factor: float = 1.0
    model_error: float = 0.0  # the share of a line integral that no image accounts for
    stripe_variance: float = 0.0  # of the offsets that the elements may still have
    hardening: Hardening | None = None
    found: set[str] = field(default_factory=set)
    notable: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._projector = Projector(self.scan.geometry.as_fan())

    def calibrate(self, sinogram: Array) -> None:
        """Take the drift and the noise's blur from a typical slice."""
        result, beside, self.offsets = self._without_flaws(sinogram)
        self.contrast = _contrast(sinogram)
        if (stripes := rings.find_stripes(sinogram, self.scan.geometry.center)) is not None:
            self.stripe_variance = rings.remaining_variance(stripes)
        if beside is not None and self.scan.noise is None:
            self.noise_factor = air.noise_factor(result.values, result.variance, beside)
        elif self.scan.noise is None:
            self.noise_factor = self._coarse_noise_factor(result)

    def _coarse_noise_factor(self, sinogram: Sinogram) -> float:
        """With no air to show the noise's blur: how much rougher wider elements find the data.

        It counts only if the roughness is as even over frequencies as noise is.
        """
        coarse = bin_columns(sinogram.values, air.NOISE_BLOCK)
        tensor = torch.from_numpy(coarse)
        if coarse.shape[1] < 32 or not is_white(tensor, tensor, share=0.58):
            return 1.0
        fine = float(sinogram.variance.mean())
        return max(air.NOISE_BLOCK * float(self.variance(coarse).mean()) / fine, 1) if fine else 1.0

    def __call__(self, sinogram: Array, beside: Sequence[Array] = ()) -> Sinogram:
        """`beside` are the rows above and below it on a cone beam's detector."""
        result = self._without_flaws(sinogram, beside)[0]
        values = self.hardening.corrected(result.values) if self.hardening else result.values
        variance = result.variance * self.noise_factor
        if self.model_error:
            variance += (self.model_error * values) ** 2
        return Sinogram(values, variance)

    def applied(self) -> Scan:
        """The scan, with each slice repaired as it is read."""
        read, reach = lru_cache(maxsize=3)(self.scan.read), int(self.scan.geometry.is_cone)

        @lru_cache(maxsize=1)
        def repaired(index: int) -> Sinogram:
            rows = range(max(index - reach, 0), min(index + reach + 1, self.scan.slices))
            near = {row: read(row) for row in rows}
            return self(near.pop(index), list(near.values()))

        return replace(
            self.scan,
            source=lambda index: repaired(index).values,
            variance=lambda index: repaired(index).variance,
        )

    def _without_flaws(
        self, y: Array, rows: Sequence[Array] = ()
    ) -> tuple[Sinogram, air.Air | None, Array | None]:
        contrast = max(_contrast(y), self.contrast)
        stripes = rings.find_stripes(y, self.scan.geometry.center)
        if stripes is not None:
            y = y - stripes
            # The ramp filter magnifies a single element's offset.
            self._note("rings", np.abs(stripes).max() > _NOTABLE * contrast / 3)
        variance = self.variance(y)
        spoilt, doubt = outliers.find_outliers(y, variance, self._projector), np.zeros_like(y)
        if spoilt.any() and self.scan.geometry.is_cone:
            spoilt = outliers.in_one_row(y, spoilt, rows)
        if spoilt.any():
            before, (y, doubt) = y, outliers.fill(y, spoilt)
            self._note("outliers", np.abs(y - before).max() > 20 * _NOTABLE * contrast)
        beside = air.find_air(y)
        offsets = air.beam_offsets(beside, y.shape[1], bool(self.found)) if beside else self.offsets
        # All slices share the beam. Where a typical one shows no drift, a faint one is chance.
        steady = self.contrast and self.offsets is None
        if offsets is not None and not (steady and np.abs(offsets).max() < _NOTABLE * contrast):
            y = y - offsets
            self._note("drift", np.abs(offsets).max() > _NOTABLE * contrast)
        return Sinogram(y, variance + doubt), beside, offsets

    def variance(self, y: Array) -> Array:
        """Each ray's variance, as an unblurred detector would have it."""
        return ray_variance(torch.from_numpy(y)[None], self.scan.noise)[0].numpy()

    def _note(self, flaw: str, notable: bool | np.bool_) -> None:
        self.found.add(flaw)
        if notable:
            self.notable.add(flaw)


def _contrast(sinogram: Array) -> float:
    return float(np.ptp(np.percentile(sinogram[:: max(1, len(sinogram) // 32)], [1, 99])))
