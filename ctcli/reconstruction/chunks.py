"""A piece of a reconstruction, before and after it is solved."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.measured.verdict.misfit import Misfit
from ctcli.projector import Projector


@dataclass(frozen=True)
class Chunk:
    """To get the slices `kept`, the slices `solved` are fitted to the scan's sinograms `rows`.

    A batch of a stack, a slab of a volume and a piece of a helix are all chunks. Rows past the
    detector's ends repeat its first or its last.
    """

    kept: range
    solved: range
    rows: range
    own_rows: range  # those that no other chunk is scored on
    is_cut: bool  # the detector cuts off the object in these rows
    scale: float | None = None  # the typical attenuation, which all slabs of a volume share
    views: range | None = None  # those that it needs, if not all
    rays: np.ndarray | None = None  # the (rows, views) that stay within `solved`, if not all do

    def geometry(self, whole: Geometry) -> Geometry:
        """The geometry of its rays and of the slices that are solved."""
        part = whole.cropped(self.rows, self.solved)
        return part if self.views is None else part.with_views(self.views)


@dataclass(frozen=True)
class Solution:
    """A chunk's systems on the solver's own grid, with the data that they came from."""

    chunk: Chunk
    slices: Tensor  # (slices, rows, columns): what belongs in the result
    seconds: float  # that the method took
    projector: Projector
    images: Tensor
    data: Tensor
    variance: Tensor
    misfit: Misfit | None = None  # of `slices`, where they are not a part of `images`
