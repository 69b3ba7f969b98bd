"""The types that every repair takes and returns."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Protocol

import numpy as np
import torch

from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise, ray_variance
from ctcli.imaging.volume import Array

NOTABLE = 0.01  # a share of the object's contrast: a flaw of this size shows in the image


@dataclass(frozen=True)
class Sinogram:
    """One detector row's line integrals, as (views, columns).

    `neighbours` are the rows above and below it in a cone beam, as they were measured.
    `axis_shift` is how many elements a tilt moves the rotation axis in this row.
    """

    values: Array
    noise: Noise | None = None
    neighbours: tuple[Array, ...] | None = None
    axis_shift: float = 0.0
    known_variance: Array | None = None

    @cached_property
    def variance(self) -> Array:
        """Each ray's variance. It is estimated from the values unless the dose is known."""
        if self.known_variance is not None:
            return self.known_variance
        return ray_variance(torch.from_numpy(self.values)[None], self.noise)[0].numpy()

    @cached_property
    def contrast(self) -> float:
        """The range of the line integrals, without single rays that stand out."""
        views = self.values[:: max(1, len(self.values) // 32)]
        return float(np.median(views.max(axis=1)) - np.percentile(views, 1))

    def changed(self, values: Array, variance: Array | None = None) -> "Sinogram":
        """A copy with other values, whose variance is this one's unless another is given."""
        variance = self.variance if variance is None else variance
        return replace(self, values=values.astype(np.float32), known_variance=variance)


@dataclass(frozen=True)
class Sample:
    """The rows on which a scan's flaws are judged. The first shows the object best.

    In a cone beam, `geometry` is the fan in the orbit's plane, and `exact` says whether the first
    row lies there. `open_beam_known` is set where a flat field gave the line integrals their zero.
    """

    rows: list[Sinogram]
    geometry: Geometry
    exact: bool = True
    open_beam_known: bool = False
    stripe_variance: float = 0.0  # of the offsets that the elements may still have

    @property
    def contrast(self) -> float:
        """The contrast of the strongest row, by which a row of air is judged too."""
        return max(row.contrast for row in self.rows)


class Correction(Protocol):
    """A repair that has been fitted to a scan."""

    def apply(self, row: Sinogram) -> Sinogram:
        """Return any row of that scan with the flaw taken out."""


class Status(Enum):
    """What the data say of a flaw."""

    ABSENT = "absent"
    FOUND = "found"  # the data prove it, or the user has ordered its repair
    SUSPECTED = "suspected"  # the data hint at it, and an object could look the same
    UNCHECKED = "unchecked"  # this scan cannot show it


@dataclass(frozen=True)
class Finding:
    """A flaw's status, with the evidence as a sentence for the user.

    `serious` says that the image is spoilt if the flaw is left in. `remainder` is a sentence about
    what the correction cannot take out, where that is serious too.
    """

    status: Status = Status.ABSENT
    evidence: str = ""
    correction: Correction | None = None
    serious: bool = False
    remainder: str = ""
