"""Cutting a stack of slices into chunks: batches, or slabs where they are a detector's rows."""

import math
from dataclasses import replace
from itertools import groupby

from ctcli.geometry import Axis
from ctcli.geometry.boxes import Box
from ctcli.imaging.scan import ScanData
from ctcli.models.methods import Method
from ctcli.projector.cone.slabs import runs
from ctcli.reconstruction.chunks import Chunk, Slab
from ctcli.reconstruction.costs import Costs
from ctcli.reconstruction.extent import centred_cells
from ctcli.reconstruction.tiling import most_that_fits, size_of
from ctcli.reconstruction.workload import Workload

FEWEST_ROWS = 16  # that are taken as a volume
_OVERLAP = 4  # rows on either side of a slab, which are solved too so that no seam shows
# A slab keeps at least so many rows. It keeps at most so many voxels, or else so many rows.
_THINNEST, _MOST_VOXELS, _MOST_ROWS = 8, 2**24, 48


def can_join(work: Workload, method: Method) -> bool:
    """Whether a method takes a stack's slices as one volume."""
    is_adjacent = _could_join(work.scan, method) and work.scan.slices >= FEWEST_ROWS
    return is_adjacent and (work.prepared is None or work.prepared.has_adjacent_rows)


def why_apart(work: Workload, method: Method) -> str:
    """Why slices are solved one at a time where the user expects a volume, or else nothing."""
    if not _could_join(work.scan, method) or can_join(work, method):
        return ""
    if work.scan.slices >= FEWEST_ROWS:
        return "its rows are too unlike to be adjacent, so each stays a slice."
    return (
        f"fewer than {FEWEST_ROWS} rows are solved one at a time, so these slices will differ "
        "from those of the whole volume."
    )


def _could_join(scan: ScanData, method: Method) -> bool:
    """Whether the headers allow it for the whole stack, of which some slices may be chosen."""
    return scan.joined and scan.place_in_whole[1] >= FEWEST_ROWS and method.traits.joins_rows


def chunks_of(work: Workload, costs: Costs, room: float) -> list[Chunk]:
    """A stack's chunks, or none if not even one slice fits in `room` bytes."""
    slabs = _slabs(work, costs, room) if can_join(work, costs.method) else []
    return slabs or _batches(work, costs, room)


def _slabs(work: Workload, costs: Costs, room: float) -> list[Chunk]:
    """Slabs of adjacent rows, in each of which a row is a slice."""
    geometry, wanted = work.scan.geometry, work.wanted
    count, axis = work.scan.slices, Axis(work.scan.slices, work.scan.row_spacing)
    parts = replace(geometry.detector_array, rows=axis), replace(geometry.grid, slices=axis)
    whole = geometry.with_parts(*parts)
    sizes = {is_cut: work.solver_geometry(is_cut).image_size for is_cut in (False, True)}

    def slab(kept: range) -> Chunk:
        rows = range(max(kept.start - _OVERLAP, 0), min(kept.stop + _OVERLAP, count))
        is_cut = any(map(work.is_cut, rows))
        box = Box(rows, *centred_cells(geometry.image_size, sizes[is_cut]))
        return Chunk.of(Slab(whole, box, rows, kept, is_cut), Box(kept, *wanted[1:]))

    def fits(length: int) -> bool:
        return all(costs.bytes(size_of(slab(kept))) <= room for kept in runs(wanted.slices, length))

    most = max(_MOST_VOXELS // math.prod(geometry.image_size), _MOST_ROWS)
    length = most_that_fits(min(most, count), _THINNEST, fits)
    return [*map(slab, runs(wanted.slices, length))] if length else []


def _batches(work: Workload, costs: Costs, room: float) -> list[Chunk]:
    """Batches of slices. Only those that the detector cuts off are solved on the wider grid."""
    scan, wanted, chunks = work.scan, work.wanted, []
    for is_cut, group in groupby(wanted.slices, work.is_cut):
        alike, geometry = list(group), work.solver_geometry(is_cut)
        plane = centred_cells(scan.geometry.image_size, geometry.image_size)

        def batch(rows: range, plane: list[range] = plane, is_cut: bool = is_cut) -> Chunk:
            slab = Slab(scan.geometry, Box(rows, *plane), rows, rows, is_cut)
            return Chunk.of(slab, Box(rows, *wanted[1:]))

        most = 1 if scan.streamed else costs.method.slices_at_once(geometry, costs.device)
        most = most_that_fits(most, 1, lambda n: costs.bytes(size_of(batch(range(n)))) <= room)
        if not most:
            return []
        chunks += [batch(range(n, min(n + most, alike[-1] + 1))) for n in alike[::most]]
    return chunks
