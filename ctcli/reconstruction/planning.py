"""Cutting a scan into chunks that fit in memory, and what solving them will take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ctcli.base import limits
from ctcli.geometry import Geometry
from ctcli.geometry.boxes import Box
from ctcli.imaging.by_view import ByView
from ctcli.measured.plane import has_plane
from ctcli.models.methods import Method
from ctcli.projector.cone import slabs
from ctcli.reconstruction import stacks, surroundings
from ctcli.reconstruction.chunks import Chunk, Slab
from ctcli.reconstruction.costs import Costs, Size
from ctcli.reconstruction.tiling import THINNEST, Tiler, most_that_fits, size_of
from ctcli.reconstruction.workload import Workload

# One of FDK's slabs has so many voxels, or else so many slices, where the memory allows.
_STREAMED_VOXELS, _STREAMED_SLICES = 2**25, 64
_STREAMED_BEAMS = 8  # times the beam's height, in one piece of a helix's FBP
_SPARE_TURNS = 0.25  # for voxels that only an end row comes near
_LEAST_CACHE = 0.25  # of a copy of the scan, which rows may take beside the reader's own copy


@dataclass(frozen=True)
class Plan:
    """A job's chunks in the order of their slices, each of which fits in `room` bytes.

    A temporary file of at most `cache_bytes` keeps rows that several chunks read.
    """

    workload: Workload
    chunks: list[Chunk]
    costs: Costs
    room: float
    cache_bytes: float = math.inf

    @property
    def is_streamed(self) -> bool:
        """Whether it is FDK's, which reads each chunk's views a few at a time."""
        return self.costs.is_streamed

    @cached_property
    def surroundings(self) -> list[Chunk]:
        """The coarse chunks that the others need, each after those that it needs itself."""
        found: list[Chunk] = []
        level = self.chunks
        while level := [c for cs in dict.fromkeys(c.surroundings for c in level) for c in cs]:
            found = level + found
        return found

    @cached_property
    def _sized(self) -> list[tuple[Costs, Size, float]]:
        """The costs and the size of some of the chunks, and how many chunks each stands for."""
        coarse = Costs(surroundings.METHOD, self.costs.device)
        return [
            (costs, size_of(chunk), len(chunks) / len(sample))
            for costs, chunks in ((self.costs, self.chunks), (coarse, self.surroundings))
            for sample in [_sample(chunks)]
            for chunk in sample
        ]

    @property
    def bytes(self) -> float:
        """The memory that the largest chunk takes."""
        return max(costs.bytes(size) for costs, size, _ in self._sized)

    @property
    def seconds(self) -> float:
        """The time on this machine's CPU, from the first row that is read to the last slice."""
        solving = sum(count * costs.seconds(size) for costs, size, count in self._sized)
        scan, (cached, views) = self.workload.scan, self.cache
        rows = sum(count * size.rays[0] * size.rays[1] for _, size, count in self._sized)
        rows /= scan.geometry.views
        if cached:
            rows = min(rows, scan.slices * math.ceil(scan.geometry.views / views))
        return solving + self.workload.reading_seconds(rows + self._coarse_rows)

    @property
    def _coarse_rows(self) -> float:
        """The scan's rows that the surroundings read."""
        return sum(len(slab.rows) for slab in {chunk.slab for chunk in self.surroundings})

    @cached_property
    def cache(self) -> tuple[int, int]:
        """The rows and the views that are kept: with the reader's own files, one copy at most."""
        work, scan = self.workload, self.workload.scan
        geometry, needs_views = scan.geometry, self.is_streamed or scan.geometry.is_helix
        is_shared = len(self.chunks) + len(self.surroundings) > 1
        is_needed = self.is_streamed or (is_shared and (needs_views or work.is_slow_to_read))
        if not (scan.is_volume and is_needed) or scan.corrected or isinstance(scan.source, ByView):
            return 0, 0
        copy = 4 * work.stored.slices * math.prod(work.stored.geometry.sinogram_shape)
        most = max(copy - scan.copied_bytes, _LEAST_CACHE * copy, limits.BUFFER_BYTES)
        lines = int(min(most, self.cache_bytes) // self._line_bytes)
        rows = min(max(len(chunk.slab.rows) for chunk in self.chunks), scan.slices)
        if needs_views:
            return (rows, min(geometry.views, lines // rows)) if lines >= rows else (0, 0)
        # Rows are read in order, so a cache that cannot hold one chunk's would never be used.
        fitting, chunk = lines // geometry.views, self.chunks[len(self.chunks) // 2]
        is_used = fitting >= min(rows, len(chunk.window().rows))
        return (min(rows, fitting), geometry.views) if is_used else (0, 0)

    @property
    def _line_bytes(self) -> int:
        """The cache's bytes for a row of one view."""
        has_variances = self.workload.is_repaired and not self.is_streamed
        return 4 * (1 + has_variances) * self.workload.scan.geometry.detector_count

    @property
    def cached_bytes(self) -> int:
        """The size of the cache's file."""
        return math.prod(self.cache) * self._line_bytes

    @property
    def solves_volumes(self) -> bool:
        """Whether a chunk's slices are solved together, as those of a stack can be too."""
        return self.chunks[0].slab.whole.detector_rows > 0

    @property
    def is_split_for_memory(self) -> bool:
        """Whether a stack is solved by slice only because no slab of it fits in the memory."""
        return not self.solves_volumes and stacks.can_join(self.workload, self.costs.method)

    @property
    def is_joined(self) -> bool:
        """Whether a slice has parts in several chunks."""
        return self.chunks[0].kept[1:] != self.workload.wanted[1:]

    def stored_bytes(self, keeps_all: bool) -> int:
        """The size of the chunks that wait on the disk: all, or only those that must."""
        coarse = 4 * sum(chunk.kept.voxels for chunk in self.surroundings)
        fine = 4 * sum(chunk.given.voxels for chunk in self.chunks)
        fine *= 1 + self.costs.method.with_uncertainty
        if keeps_all and len(self.chunks) > 1:
            return coarse + fine
        layer = max(len(chunk.kept.slices) for chunk in self.chunks) * self.is_joined
        return coarse + fine * layer // len(self.workload.wanted.slices)


def _sample(chunks: list[Chunk]) -> list[Chunk]:
    """Some chunks from all over, with the largest among them and those in the corners."""
    if len(chunks) <= 32:
        return chunks
    scattered = (np.arange(24) * (5**0.5 - 1) / 2 % 1 * len(chunks)).astype(int)
    largest = max(chunk.solved.voxels for chunk in chunks)
    full = [chunk for chunk in chunks if chunk.solved.voxels == largest]
    return [full[0], full[-1], chunks[0], chunks[-1], *(chunks[index] for index in scattered)]


def make_plan(
    work: Workload, method: Method, device: torch.device, room: float, exact: bool, whole: bool
) -> Plan | None:
    """The plan whose chunks fit in `room` bytes, or None if there is none.

    An `exact` plan has no boxes. In a `whole` one, each chunk's images explain all of its rays.
    """
    is_streamed = work.scan.is_volume and method.traits.streams_views and not whole
    is_streamed &= not (work.has_metal or method.with_uncertainty)  # which need all views at once
    costs = Costs(method, device, is_streamed, work.has_metal, not work.scan.simulated)
    if not work.scan.is_volume:
        chunks = stacks.chunks_of(work, costs, room)
    elif is_streamed:
        chunks = _streamed(work, costs, room)
    else:
        # A method that is built on FBP needs the whole field, and one that is not known may be.
        takes_boxes = method.traits.takes_first_guess and not (exact or whole)
        chunks = _tiles(work, costs, room, takes_boxes)
    return Plan(work, chunks, costs, room) if chunks else None


def _tiles(work: Workload, costs: Costs, room: float, takes_boxes: bool) -> list[Chunk]:
    """A volume's chunks. They are those that its headers gave, unless the data rule them out."""
    coarse = Costs(surroundings.METHOD, costs.device) if takes_boxes else None
    tiler, (assumed, *_), found = Tiler(costs, room, coarse), work.extents, work.extents[-1]
    tiling = tiler.choose(assumed, work.wanted)
    if found is not assumed and not (tiling and tiler.fits(found, work.wanted, tiling)):
        tiling = tiler.choose(found, work.wanted)
    return tiler.chunks(found, work.wanted, tiling) if tiling else []


def _streamed(work: Workload, costs: Costs, room: float) -> list[Chunk]:
    """FDK's slabs, which need no margin. They are centred, and only as wide as the region needs."""
    geometry, wanted = work.scan.geometry, work.wanted
    plane = [*map(range, geometry.image_size)]
    if has_plane(geometry):  # on any other orbit, the fit is judged on whole slices
        borders = (min(a.start, b.stop - a.stop) for a, b in zip(wanted[1:], plane, strict=True))
        plane = [range(n, cells.stop - n) for n, cells in zip(borders, plane, strict=True)]
    most = max(_STREAMED_VOXELS // math.prod(map(len, plane)), _STREAMED_SLICES)
    if geometry.is_helix:
        beam = geometry.collimation / geometry.slice_spacing
        most = min(most, max(round(_STREAMED_BEAMS * beam), THINNEST))

    def chunk(slices: range) -> Chunk:
        slab = _seeing(geometry, Box(slices, *plane), work.is_cut())
        return Chunk.of(slab, Box(slices, *wanted[1:]))

    def fits(length: int) -> bool:
        parts = slabs.runs(wanted.slices, length)
        return all(costs.bytes(size_of(chunk(part))) <= room for part in parts)

    length = most_that_fits(most, THINNEST, fits)
    return [*map(chunk, slabs.runs(wanted.slices, length))] if length else []


def _seeing(geometry: Geometry, box: Box, is_cut: bool) -> Slab:
    """The rays that FBP needs. A helix's parallel views need half a fan more on either side."""
    if not geometry.is_helix:
        return Slab(geometry, box, slabs.rows_seeing(geometry, box.slices), range(0), is_cut)
    views = slabs.seeing(slabs.slices_met(geometry), box.slices)[1]
    fan = np.abs(geometry.fan_angles()).max() / np.pi
    spare = math.ceil((fan + _SPARE_TURNS) * geometry.views / geometry.turns) + 2
    views = range(max(views.start - spare, 0), min(views.stop + spare, geometry.views))
    return Slab(geometry, box, range(geometry.detector_rows), range(0), is_cut, views=views)
