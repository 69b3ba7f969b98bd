"""A piece of a reconstruction, before and after it is solved."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ctcli.geometry import Geometry, Views
from ctcli.geometry.boxes import Box, Window
from ctcli.imaging.volume import spread_indices
from ctcli.measured import sampling
from ctcli.measured.verdict.misfit import Misfit
from ctcli.projector import Projector

_SAMPLED_VIEWS = 48
_FEWEST_VIEWS = 128  # that a coarse slab keeps, however narrow it is


@dataclass(frozen=True, eq=False)
class Slab:
    """Some of a scan's rays, with all the voxels that they meet. It can be solved by itself.

    A batch of a stack and a piece of a helix are slabs too. `box` counts in the grid of `whole`,
    and `rows` on its detector. Rows past the detector's ends repeat its first or its last.
    """

    whole: Geometry
    box: Box
    rows: range
    own_rows: range  # those that no other slab is scored on
    is_cut: bool  # the detector cuts off the object in these rows
    scale: float | None = None  # the typical attenuation, which all slabs of a volume share
    views: range | None = None  # those that it needs, if not all
    rays: NDArray[np.bool_] | None = None  # the (rows, views) that stay in the box, if not all do
    factor: int = 1  # how many times wider its voxels are than the result's

    def coarser(self) -> "Slab":
        """The same part of the object in voxels twice as wide, from rays that are binned."""
        return replace(self, factor=2 * self.factor)

    @cached_property
    def geometry(self) -> Geometry:
        """The geometry of its rays and its voxels."""
        if self.factor == 1:
            return self._fine
        fine, (height, width) = self._fine, self.bins
        detector, size = fine.detector_array, self.factor * fine.pixel
        assert detector.rows
        slices, rows, columns = (
            min(axis.count, math.ceil(axis.count * axis.spacing / size - 1e-6))
            for axis in fine.grid.axes
        )
        binned = replace(
            detector, columns=detector.columns.binned(width), rows=detector.rows.binned(height)
        )
        coarse = fine.with_parts(binned, fine.grid.resampled(rows, columns, slices))
        return coarse if len(self.picked) == fine.views else coarse.with_views(self.picked)

    @cached_property
    def _fine(self) -> Geometry:
        detector, grid = self.whole.detector_array, self.whole.grid
        part = self.whole.with_parts(detector.cropped(self.rows), grid.cropped(*self.box))
        return part if self.views is None else part.with_views(self.views)

    @cached_property
    def some_views(self) -> Views:
        """Enough of its views to tell the size of a shadow."""
        views = self.geometry.placed_views()
        return views[spread_indices(len(views), _SAMPLED_VIEWS)]

    @property
    def voxels(self) -> Box:
        """All of its voxels. A coarse slab counts them from its own first."""
        return self.box if self.factor == 1 else Box(*map(range, self.geometry.image_shape))

    @cached_property
    def bins(self) -> tuple[int, int]:
        """How many of the scan's rows, and of its columns, make one element."""
        if self.factor == 1:
            return 1, 1
        g, size = self.whole, self.factor * self.whole.pixel
        return (
            max(1, min(int(size / g.row_pitch + 0.5), len(self.rows) // 2)),
            max(1, min(int(size / g.ray_spacing + 0.5), g.detector_count // 8)),
        )

    @cached_property
    def picked(self) -> NDArray[np.intp]:
        """Which of `views` it takes. A coarse slab needs no more of them than it is voxels wide."""
        fine, most = self._fine, max(max(self.box.shape[1:]) // self.factor, _FEWEST_VIEWS)
        if self.factor == 1 or fine.counted_views <= most:
            return np.arange(fine.views)
        return np.sort(sampling.taken_views(fine, most))


@dataclass(frozen=True, eq=False)
class Chunk:
    """The voxels `kept` come from solving those of `solved`. Both count as the slab's do.

    If that is not the whole slab, the projections of the rest are subtracted from the data. They
    come from the `surroundings`, which are the chunks of a coarser slab.
    """

    slab: Slab
    kept: Box
    solved: Box
    surroundings: tuple["Chunk", ...] = ()
    overlapping: Box | None = None  # `kept` with the border in which it fades into its neighbours
    array: str = ""  # the name of what it holds, if that is not the image

    @classmethod
    def of(cls, slab: Slab, kept: Box) -> "Chunk":
        """The chunk that solves the whole slab."""
        return cls(slab, kept, slab.voxels)

    @property
    def given(self) -> Box:
        """The voxels that its solution has."""
        return self.overlapping or self.kept

    def weights(self) -> NDArray[np.float32]:
        """Its share of each pixel of `given`. Those of boxes side by side add up to one."""
        ramps = []
        for own, given in zip(self.kept[1:], self.given[1:], strict=True):
            places, ramp = np.arange(len(given)) + 0.5, np.ones(len(given))
            for border, way in ((own.start - given.start, 1), (given.stop - own.stop, -1)):
                ramp *= (places[::way] / (2 * border)).clip(max=1) if border else 1
            ramps.append(ramp)
        return np.outer(*ramps).astype(np.float32)

    @property
    def name(self) -> str:
        """A name that no other chunk of its plan has."""
        places = self.slab.factor, self.slab.box.slices.start, *(part.start for part in self.kept)
        return "_".join(map(str, places)) + f"_{self.array}" * bool(self.array)

    @property
    def of_uncertainty(self) -> "Chunk":
        """The same voxels of the map of the expected error."""
        return replace(self, array="uncertainty")

    def window(self) -> Window:
        """The elements of the slab's detector that it needs."""
        geometry = self.slab.geometry
        if not self.surroundings:
            shape = len(self.slab.rows) // self.slab.bins[0], geometry.detector_count
            return Window(np.zeros((geometry.views, 2), np.intp), shape)
        box = self.solved.within(self.slab.voxels)
        return Window.of(geometry.placed_views(), geometry.grid, box, geometry.is_helix)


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
    level: float | None = None  # the data's root mean square before the surroundings were taken out
    deviations: Tensor | None = None  # the expected error of `slices`, if it was asked for
    had_metal: bool = False  # which was taken out and put back
