"""The weighted FBP operator.

The fans are sorted into parallel views, which are filtered along their rows. A voxel is seen from
each direction once in every half turn for which it stays in the beam. It takes the mean of those
rays, with weights that fall smoothly to zero at the detector's first and last rows. As in
`cone/layers.py`, the depth along a ray counts in thin layers where it decides the row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.geometry import Axis, Detector, Floats, Geometry, Grid, Orbit
from ctcli.projector.cone import slabs, upright
from ctcli.projector.cone.fdk import Reader
from ctcli.projector.cone.layers import overlap
from ctcli.projector.fbp import Filtration
from ctcli.projector.helix.rebinning import Rebinning, parallel_views, sweeps
from ctcli.projector.redundancy import is_half_acquisition

FLAT = 0.6  # the share of the rows that have the full weight, which the paper calls Q
BEYOND = 1.3  # times the rows: so far, an end row stands in where no other view sees a voxel
LEAST = 1e-3  # the weight that it has there
PHASE = 0.381966  # of a layer, so that no regular grid has its pixels on the layers' borders
_SHIFT = 0.25  # slices: the most that a layer's thickness moves the steepest ray
_THICKNESS = (1.0, 16.0)  # pixels
HELD_RAYS = 2**26  # filtered rays
_FILTERED_AT_ONCE = 2**19


@dataclass(frozen=True)
class ParallelViews:
    """Where some filtered parallel views lie. Those of one direction form a family."""

    grid: Grid
    columns: Axis  # the rays' distances from the axis
    rows: int
    thickness: float  # of a layer, in mm. Layer n begins n − PHASE layers past the axis.
    turns: Floats  # the cosine and the sine of each view
    rays: Floats  # (views, columns, 4), as in `Rebinning`
    members: np.ndarray  # the views, family by family
    starts: np.ndarray  # each family's first place in `members`, and the end


class HelixBackend(ABC):
    """The weighted back projection of (views, columns, rows), and its transpose."""

    TOLERANCE = 1e-4

    def __init__(self, views: ParallelViews, device: torch.device) -> None:
        self.views, self.device = views, device

    @abstractmethod
    def backproject(self, filtered: Tensor) -> Tensor:
        """The volume, in which each voxel sums the families' weighted means."""

    @abstractmethod
    def project(self, volume: Tensor) -> Tensor:
        """The transpose of `backproject`."""


class WeightedFbp:
    """It takes a few directions at a time, and reads only the views that they need."""

    def __init__(
        self, geometry: Geometry, filter: str, device: torch.device, backend: type[HelixBackend]
    ) -> None:
        self.geometry, self.device, self.backend = geometry, device, backend
        is_level = geometry.placed_views().is_upright and not geometry.shifts
        level = self.level = geometry if is_level else upright.facing(geometry)
        self.views, self.sweeps = level.placed_views(), sweeps(level)
        turned = sum(np.ptp(sweep.angles) for sweep in self.sweeps)
        steps = sum(len(sweep.angles) - 1 for sweep in self.sweeps)
        if not turned:
            raise InputError("FBP needs views that turn about the axis. Use --model anyview or tv.")
        directions = max(round(np.pi * steps / turned), 1)
        self.step = np.pi / directions
        # An offset detector sees each side of the axis from one side only, so it needs whole turns.
        one_sided = is_half_acquisition(level)
        self.families = directions * (2 if one_sided else 1)
        ends = level.ray_distances()[[0, -1]] / level.ray_spacing
        first, last = np.round(ends if one_sided else np.abs(ends).max() * np.array([-1, 1]))
        self.columns = Axis(int(last - first) + 1, level.ray_spacing).centred_on(-first)
        orbit = Orbit((0.0, 180.0) if one_sided else (0.0,))
        parallel = level.as_fan().with_parts(orbit, Detector(self.columns))
        self.filtration = Filtration(parallel, filter, device)
        slope = (np.abs(level.row_heights()).max() + level.row_pitch) / level.source_distance
        layer = 2 * _SHIFT * level.slice_spacing / slope / level.pixel
        self.thickness = float(np.clip(layer, *_THICKNESS)) * level.pixel
        # A slice that is thicker than a row takes the mean over its thickness.
        rows, thickness = np.arange(level.detector_rows), level.slice_spacing / level.row_pitch
        mean = overlap(rows - rows[:, None], 1, np.array(thickness))
        mean = mean / mean.sum(axis=1, keepdims=True) * self.step / np.pi
        self.mean = torch.tensor(mean, dtype=torch.float32, device=device)

    def _batches(self) -> Iterator[list[tuple[int, np.ndarray]]]:
        """Runs of parallel views, each as its sweep and its multiples of the angular step."""
        numbers = [parallel_views(sweep, self.views, self.step) for sweep in self.sweeps]
        rays = self.level.detector_rows * self.filtration.widened.detector_count
        parts = math.ceil(sum(map(len, numbers)) * rays / HELD_RAYS)
        for families in slabs.runs(range(self.families), -(-self.families // max(parts, 1))):
            pieces = []
            for sweep, own in enumerate(numbers):
                own = own[np.isin(own % self.families, families)]
                for run in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1) if len(own) else ():
                    short = np.array_split(run, min(4 * len(run) * rays // HELD_RAYS + 1, len(run)))
                    pieces += [(sweep, part) for part in short]
            if pieces:
                yield pieces

    def _rebinning(self, sweep: int, numbers: np.ndarray) -> Rebinning:
        wanted = numbers * self.step
        return Rebinning.of(self.sweeps[sweep], self.views, wanted, self.columns, self.device)

    def _resampling(self, views: slice) -> upright.Resampling | None:
        if self.level is self.geometry:
            return None
        return upright.Resampling(self.geometry.with_views(views), self.level.with_views(views))

    def _placed(self, numbers: np.ndarray, rays: list[Floats]) -> HelixBackend:
        widened, before = self.filtration.widened.detector_array.columns, self.filtration.before
        border = before, widened.count - before - self.columns.count
        table = np.pad(np.concatenate(rays, axis=1), ((0, 0), (0, 0), border), "edge")
        members = np.argsort(numbers % self.families, kind="stable")
        starts = np.unique(numbers[members] % self.families, return_index=True)[1]
        views = ParallelViews(
            self.level.grid,
            widened,
            self.level.detector_rows,
            self.thickness,
            np.stack([np.cos(numbers * self.step), np.sin(numbers * self.step)], axis=1),
            np.moveaxis(table, 0, 2),
            members,
            np.append(starts, len(members)),
        )
        return self.backend(views, self.device)

    def streamed(self, read: Reader) -> Tensor:
        """Reconstruct from the views that `read` gives."""
        first = read(slice(0, 1))
        total = first.new_zeros(len(first), *self.geometry.image_shape)
        for pieces in self._batches():
            numbers, rays, done = np.concatenate([own for _, own in pieces]), [], 0
            shape = self.filtration.widened.detector_count, self.level.detector_rows
            filtered = first.new_empty(len(first), len(numbers), *shape)
            for piece in pieces:
                rebinning = self._rebinning(*piece)
                stack, resampling = read(rebinning.views), self._resampling(rebinning.views)
                stack = rebinning(resampling(stack) if resampling else stack)
                at_once = max(1, _FILTERED_AT_ONCE // stack[:, :, 0].numel())
                for part in stack.split(at_once, dim=2):
                    part = self.filtration(part, slice(0, 1)).permute(0, 2, 3, 1)
                    filtered[:, done : done + part.shape[1]] = part @ self.mean.T.to(part)
                    done += part.shape[1]
                rays.append(rebinning.rays)
            backend = self._placed(numbers, rays)
            for volume, own in zip(total, filtered, strict=True):
                volume += backend.backproject(own)
        return total

    def transposed(self, volume: Tensor) -> Tensor:
        out = volume.new_zeros(len(volume), *self.geometry.data_shape)
        for pieces in self._batches():
            rebinnings = [self._rebinning(*piece) for piece in pieces]
            numbers = [own for _, own in pieces]
            backend = self._placed(np.concatenate(numbers), [each.rays for each in rebinnings])
            filtered = torch.stack([backend.project(own) for own in volume])
            filtered = (filtered @ self.mean.to(filtered)).permute(0, 3, 1, 2)
            parts = filtered.split([len(own) for own in numbers], dim=2)
            for rebinning, part in zip(rebinnings, parts, strict=True):
                stack = rebinning.transposed(self.filtration.transposed(part, slice(0, 1)))
                resampling = self._resampling(rebinning.views)
                out[:, :, rebinning.views] += resampling.transposed(stack) if resampling else stack
        return out


def positions(grid: Grid) -> list[Floats]:
    """The z of each slice, the y of each row and the x of each column, in mm."""
    z, y, x = ((np.arange(axis.count) - axis.center) * axis.spacing for axis in grid.axes)
    return [z, -y, x]
