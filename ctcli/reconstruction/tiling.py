"""Cutting a volume into chunks that fit in memory.

Slabs that are solved with every slice that their rays meet are exact, but in a wide cone those are
many. The other way is to solve a box alone, once its surroundings are known coarsely. That loses
nothing where the box is as wide as the object, and a little where it is not.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

from ctcli.geometry.boxes import Box, largest_window
from ctcli.projector.cone.slabs import runs
from ctcli.reconstruction.chunks import Chunk, Slab
from ctcli.reconstruction.costs import Costs, Size
from ctcli.reconstruction.extent import Extent

THINNEST = 4  # slices
MARGINS = (8, 16, 16)  # voxels around a box, which are solved too so that no seam shows
_FADE = (0, 4, 4)  # voxels on either side of the border between two boxes, where they are blended
FULL_WIDTH = (8, 10**6, 10**6)
_WIDER_MARGINS = ((8, 64, 64), (8, 32, 32))  # for a region that is small
# Smaller boxes, or more of them, would spend most of their work on margins.
_THINNEST_BOX, _NARROWEST_BOX, _MOST_LAYERS = 8, 24, 48
_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24)  # of boxes side by side
# Exact slabs are chosen if they have so many voxels in all, unless their margins are most of the
# work. That does not matter either for a trifling number.
_AFFORDABLE, _TRIFLING = 2**25, 2**22
_SMALL_BOX = 2**24  # voxels, up to which a region's margins are widened
# How much less work a way must take than exact slabs, before it is chosen.
_AS_SLABS, _AS_BOXES = 1.5, 3.0


@dataclass(frozen=True)
class Tiling:
    """Slabs of `length` slices. With `sides`, each is cut into boxes that keep at most so many."""

    length: int
    sides: tuple[int, ...] | None = None
    margins: tuple[int, ...] = MARGINS


@dataclass(frozen=True)
class Tiler:
    """It fits a method's chunks into `room` bytes. Surroundings have the costs `coarse`, if any."""

    costs: Costs
    room: float
    coarse: Costs | None = None
    _around: dict[Slab, tuple[Chunk, ...]] = field(default_factory=dict)

    def choose(self, extent: Extent, wanted: Box) -> Tiling | None:
        """The best way to cut these voxels, or None if none fits."""
        longest = extent.longest(wanted.slices)
        length = most_that_fits(longest, THINNEST, lambda n: self.fits(extent, wanted, Tiling(n)))
        ways: list[tuple[float, Tiling]] = []
        if length:
            chunks = self.chunks(extent, wanted, Tiling(length))
            voxels = sum(chunk.solved.voxels for chunk in chunks)
            is_all = wanted[1:] == tuple(map(range, extent.image.image_size))
            is_all &= extent.image.is_helix or len(wanted.slices) == extent.image.slice_count
            cheap = (
                min(max(3 * wanted.voxels, _TRIFLING), _AFFORDABLE) if chunks[1:] else _AFFORDABLE
            )
            if voxels <= cheap or (is_all and length == longest):
                return Tiling(length)
            ways.append((sum(self.costs.work(size_of(chunk)) for chunk in chunks), Tiling(length)))
        parts = extent.split(wanted.slices, longest)
        middle = max(parts[len(parts) // 2], parts[-1], key=len)
        if found := self._boxes(extent.slab(middle), Box(middle, *wanted[1:])):
            ways.append((found[0] * len(parts), replace(found[1], length=longest)))
        fitting = [way for way in ways if self.fits(extent, wanted, way[1])]
        return min(fitting, key=lambda way: way[0])[1] if fitting else None

    def fits(self, extent: Extent, wanted: Box, tiling: Tiling) -> bool:
        """Whether every chunk fits, and its surroundings too."""
        for part in extent.split(wanted.slices, tiling.length)[::-1]:
            slab, kept = extent.slab(part), Box(part, *wanted[1:])
            if self.costs.bytes(_largest(slab, kept, tiling)) > self.room or (
                tiling.sides and not self._surroundings(slab)
            ):
                return False
        return True

    def chunks(self, extent: Extent, wanted: Box, tiling: Tiling) -> list[Chunk]:
        """The chunks in the order of their slices."""
        parts = extent.split(wanted.slices, tiling.length)
        return [c for p in parts for c in self._cut(extent.slab(p), Box(p, *wanted[1:]), tiling)]

    def _cut(self, slab: Slab, wanted: Box, tiling: Tiling) -> list[Chunk]:
        if not tiling.sides:
            return [Chunk.of(slab, wanted)]
        around, boxes = self._surroundings(slab), product(*map(runs, wanted, tiling.sides))
        fade = _FADE if slab.factor == 1 else (0, 0, 0)
        return [
            Chunk(
                slab,
                kept,
                kept.grown(tiling.margins, slab.voxels),
                around,
                kept.grown(fade, wanted),
            )
            for kept in (Box(*cells) for cells in boxes)
        ]

    def _surroundings(self, slab: Slab) -> tuple[Chunk, ...]:
        """The chunks of the next coarser slab, which may have surroundings of their own."""
        if not self.coarse or max(slab.voxels.shape) <= _THINNEST_BOX:
            return ()
        if slab not in self._around:
            self._around[slab] = replace(self, costs=self.coarse)._all_of(slab.coarser())
        return self._around[slab]

    def _all_of(self, slab: Slab) -> tuple[Chunk, ...]:
        whole = Chunk.of(slab, slab.voxels)
        if self.costs.bytes(size_of(whole)) <= self.room:
            return (whole,)
        found = self._boxes(slab, slab.voxels)
        return (
            tuple(self._cut(slab, slab.voxels, found[1]))
            if found and self._surroundings(slab)
            else ()
        )

    def _boxes(self, slab: Slab, wanted: Box) -> tuple[float, Tiling] | None:
        """The boxes that take the least work, and that work with a penalty for what they lose."""
        if not self.coarse:
            return None
        ways = []
        for tiling in self._candidates(slab, wanted):
            assert tiling.sides
            size = _largest(slab, wanted, tiling)
            count = math.prod(map(len, map(runs, wanted, tiling.sides)))
            is_full_width = size.box.shape[1:] == slab.voxels.shape[1:]
            penalty = _AS_SLABS if is_full_width else _AS_BOXES
            ways.append((penalty * count * self.costs.work(size), tiling))
            if len(ways) > 3 and ways[-1][0] > ways[-2][0] > ways[-3][0]:
                break
        best = min(ways, key=lambda way: way[0], default=None)
        if best and best[1].sides == wanted.shape and best[1].margins == MARGINS:
            for margins in _WIDER_MARGINS:
                size = _largest(slab, wanted, wider := replace(best[1], margins=margins))
                if size.box.voxels <= _SMALL_BOX and self.costs.bytes(size) <= self.room:
                    return best[0], wider
        return best

    def _candidates(self, slab: Slab, wanted: Box) -> Iterator[Tiling]:
        """For ever narrower boxes, the tallest that fit."""
        slices, rows, columns = wanted.shape
        width, lowest = max(rows, columns), max(_THINNEST_BOX, slices // _MOST_LAYERS)
        counts = [count for count in _COUNTS if count == 1 or width >= count * _NARROWEST_BOX]
        shapes = [(1, FULL_WIDTH), *((count, MARGINS) for count in counts)]

        def tiling(count: int, margins: tuple[int, ...], height: int) -> Tiling:
            side = -(-width // count)
            return Tiling(slices, (height, min(rows, side), min(columns, side)), margins)

        def fits(count: int, margins: tuple[int, ...], height: int) -> bool:
            size = _largest(slab, wanted, tiling(count, margins, height))
            return self.costs.bytes(size) <= self.room

        for shape in shapes if fits(*shapes[-1], lowest) else ():
            if height := most_that_fits(slices, lowest, partial(fits, *shape)):
                yield tiling(*shape, height)


def most_that_fits(highest: int, lowest: int, fits: Callable[[int], bool]) -> int:
    """The largest number up to `highest` that fits, or 0 if not even `lowest` does."""
    lowest = min(lowest, highest)
    if fits(highest):
        return highest
    if not fits(lowest):
        return 0
    return lowest + bisect_left(range(lowest + 1, highest), True, key=lambda n: not fits(n))


def size_of(chunk: Chunk) -> Size:
    """The size of a chunk, with its window judged from some of the views."""
    return _size(chunk.slab, [chunk.solved] if chunk.surroundings else [])


def _largest(slab: Slab, wanted: Box, tiling: Tiling) -> Size:
    """The size of the largest chunk. Of all boxes, one in a corner has the largest shadow."""
    if not tiling.sides:
        return _size(slab, [])
    ends = []
    for cells, side, margin, limit in zip(
        wanted, tiling.sides, tiling.margins, slab.voxels, strict=True
    ):
        parts = runs(cells, side)
        spans = (
            range(max(part.start - margin, limit.start), min(part.stop + margin, limit.stop))
            for part in (*parts[:2], *parts[-2:])
        )
        length = max(map(len, spans))
        first, stop = max(cells.start - margin, limit.start), min(cells.stop + margin, limit.stop)
        ends.append(dict.fromkeys([range(first, first + length), range(stop - length, stop)]))
    return _size(slab, [Box(*cells) for cells in product(*ends)])


def _size(slab: Slab, boxes: list[Box]) -> Size:
    """The size of the largest of some boxes of one shape, or with none of the whole slab."""
    g, views = slab.whole, len(slab.views or range(slab.whole.views))
    if slab.factor > 1 or boxes:
        g, views = slab.geometry, slab.geometry.views
    if not boxes:
        rays = len(slab.rows) // slab.bins[0], views, g.detector_count
        return Size(g, slab.voxels, rays, slab.is_cut)
    sampled, grid = slab.some_views, g.grid
    shapes = (largest_window(sampled, grid, b.within(slab.voxels), g.is_helix) for b in boxes)
    rows, columns = max(shapes, key=math.prod)
    return Size(g, boxes[0], (rows, views, columns), is_surrounded=True)
