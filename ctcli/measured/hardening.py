"""Beam hardening: long paths through the object attenuate less than their length says."""

from dataclasses import dataclass

import numpy as np

from ctcli.imaging.volume import Array
from ctcli.measured.pilot import Pilot

_TRIAL = 0.2  # the curvature that is tried, as the share that it adds to the longest path
_PLAUSIBLE = (0.03, 2.0)
_PROOF = 0.75  # a correction must leave at most this share of the residual


@dataclass(frozen=True)
class Hardening:
    """The correction p → gain × (p + curvature × p²). The gain keeps the object's mean value."""

    curvature: float
    gain: float

    @classmethod
    def of(cls, share: float, sinogram: Array) -> "Hardening":
        p = sinogram.clip(min=0)
        curvature = share / float(np.percentile(p, 99.5))
        return cls(curvature, float(p.sum() / (p + curvature * p * p).sum()))

    def corrected(self, sinogram: Array) -> Array:
        return self.gain * (sinogram + self.curvature * sinogram.clip(min=0) ** 2)


def find_hardening(sinogram: Array, pilot: Pilot) -> Hardening | None:
    """The correction under which the views agree best, if they agree far better than with none.

    Views of a round, even object agree under any curvature, so it gets none.
    """
    trial = Hardening.of(_TRIAL, sinogram).corrected(sinogram)
    plain, bent = pilot.solve(np.stack([pilot.shrink(sinogram), pilot.shrink(trial)]))[1]
    change = bent - plain
    share = -_TRIAL * float((plain * change).sum()) / max(float((change * change).sum()), 1e-30)
    left = np.linalg.norm(plain + share / _TRIAL * change)
    if _PLAUSIBLE[0] < share < _PLAUSIBLE[1] and left < _PROOF * np.linalg.norm(plain):
        return Hardening.of(share, sinogram)
    return None
