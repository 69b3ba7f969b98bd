"""Cutting a scan into chunks that fit in memory, and what solving them will take."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch

from ctcli.base import runtime
from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Geometry
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector.cone import slabs
from ctcli.projector.sampling import Sampling
from ctcli.reconstruction.chunks import Chunk
from ctcli.reconstruction.extent import Extent

_BASE_BYTES = 0.6e9  # PyTorch, the kernels and the buffers
_FREE_SHARE = 0.7
_THINNEST = 4  # slices
_STREAMED_VOXELS = 2**25  # in one of FDK's slabs
_VIEW_BYTES = 0.3e9  # the views that FDK is filtering
_REBINNED_BYTES = 0.8e9  # the parallel views that a helix's FBP holds, and what makes them
_STREAMED_BEAMS = 8  # times the beam's height, in one piece of a helix's FBP
_SPARE_TURNS = 0.25  # for voxels that only an end row comes near
_LONGER = 1.2  # times the usual length, up to which a helix's last piece takes what is left

# Seconds on one core of a 2020s processor with AVX2: for a voxel and view in a forward plus back
# projection, for a ray's filter, for a voxel's arithmetic, and for a voxel in the U-Net.
_PAIR, _FILTER, _VOXEL, _NETWORK = 7e-10, 3e-8, 1.5e-8, 7e-7
_ON_A_HELIX = 2.0  # times the views that see a voxel, and times the rays


@dataclass(frozen=True)
class Plan:
    """A job's chunks. For a volume it has the bytes that the largest needs, and the time of all."""

    chunks: list[Chunk]
    bytes: float | None = None
    seconds: float | None = None  # None on a GPU, where it has never been measured
    is_streamed: bool = False  # FDK reads each chunk's views a few at a time

    def __str__(self) -> str:
        parts = f"{len(self.chunks)} slabs, " * (len(self.chunks) > 1)
        time = "" if self.seconds is None else f" and {_roughly(self.seconds)}"
        return f"{parts}about {(self.bytes or 0) / 1e9:.1f} GB of memory{time}"


def plan_stack(prepared: Prepared, wanted: range, at_once: int) -> Plan:
    """Batches of slices. Only those that the detector cuts off are solved on the wider grid."""
    cut_rows, chunks = prepared.survey.cut.rows, []
    for is_cut, group in groupby(wanted, lambda row: bool(cut_rows[row % len(cut_rows)])):
        alike = list(group)
        for first in alike[::at_once]:
            batch = range(first, min(first + at_once, alike[-1] + 1))
            chunks.append(Chunk(batch, batch, batch, batch, is_cut))
    return Plan(chunks)


def plan_fdk(prepared: Prepared, wanted: range, method: Method, device: torch.device) -> Plan:
    """Slabs of a fixed size, which need no margin."""
    geometry = prepared.scan.geometry
    area = math.prod(geometry.image_size)
    most = _STREAMED_VOXELS // area
    if geometry.is_helix:
        met, beam = slabs.slices_met(geometry), geometry.collimation / geometry.slice_spacing
        runs = slabs.runs(wanted, min(most, max(round(_STREAMED_BEAMS * beam), _THINNEST)))
        chunks = [_piece(geometry, met, run, prepared.is_cut) for run in runs]
    else:
        chunks = [
            Chunk(run, run, slabs.rows_seeing(geometry, run), range(0), prepared.is_cut)
            for run in slabs.runs(wanted, most)
        ]
    held = 12 * area * len(chunks[-1].kept) + min(_VIEW_BYTES, 16 * math.prod(geometry.data_shape))
    held += min(_REBINNED_BYTES, 24 * _rays(geometry, chunks[0])) * geometry.is_helix
    return Plan(chunks, _BASE_BYTES + held, _seconds(method, geometry, chunks, device), True)


def _piece(geometry: Geometry, met: tuple[Floats, Floats], slices: range, is_cut: bool) -> Chunk:
    """A piece of a helix. Its parallel views need half a fan more of the views on either side."""
    views = slabs.seeing(met, slices)[1]
    fan = np.abs(geometry.fan_angles()).max() / np.pi
    spare = math.ceil((fan + _SPARE_TURNS) * geometry.views / geometry.turns) + 2
    views = range(max(views.start - spare, 0), min(views.stop + spare, geometry.views))
    return Chunk(slices, slices, range(geometry.detector_rows), range(0), is_cut, views=views)


def _rays(geometry: Geometry, chunk: Chunk) -> int:
    return len(chunk.rows) * len(chunk.views or range(geometry.views)) * geometry.detector_count


def plan_volume(
    prepared: Prepared, wanted: range, method: Method, device: torch.device, memory: float | None
) -> Plan:
    """As few slabs as fit in `memory` bytes, or else in most of what is free."""
    extent, cost = Extent.of(prepared), method.traits.cost
    geometry, limit = extent.geometry, memory or _FREE_SHARE * runtime.free_memory(device)

    def needs(chunk: Chunk) -> float:
        volume = len(chunk.solved) * math.prod(geometry.image_size)
        return _BASE_BYTES + 4 * (cost.volumes * volume + cost.sinograms * _rays(geometry, chunk))

    chunks, start, longest = [], wanted.start, extent.longest(wanted)
    while start < wanted.stop:
        stop = start + longest if wanted.stop - start > _LONGER * longest else wanted.stop
        while needs(extent.slab(range(start, stop))) > limit and stop - start > _THINNEST:
            stop -= max(1, (stop - start) // 16)
        chunks.append(extent.slab(range(start, stop)))
        start = stop
    most = max(map(needs, chunks))
    if most > limit:
        raise InputError(
            f"{method.name} needs {most / 1e9:.1f} GB of memory even in thin slabs, and has "
            f"{limit / 1e9:.1f}. Try --bin 2, a smaller --size, --take-views, or --model fbp."
        )
    if longest >= len(wanted):  # the pieces of a helix have one length, however long it is
        even = [extent.slab(part) for part in slabs.runs(wanted, -(-len(wanted) // len(chunks)))]
        chunks = even if max(map(needs, even)) <= most else chunks
    return Plan(chunks, max(map(needs, chunks)), _seconds(method, geometry, chunks, device))


def _seconds(
    method: Method, geometry: Geometry, chunks: list[Chunk], device: torch.device
) -> float | None:
    if device.type != "cpu":
        return None
    cost = method.traits.cost
    voxels = sum(len(chunk.solved) for chunk in chunks) * math.prod(geometry.image_size)
    rays, views = float(sum(_rays(geometry, chunk) for chunk in chunks)), float(geometry.views)
    if geometry.is_helix:
        views, rays = _ON_A_HELIX * Sampling.of(geometry).views, _ON_A_HELIX * rays
    pair = voxels * (views * _PAIR + _VOXEL) + rays * _FILTER
    each = cost.pairs * pair + cost.passes * voxels * _NETWORK
    iterations = method.options.get("iterations", cost.iterations)
    effort = cost.qualities.get(method.options.get("quality", ""), 1)
    return iterations * effort * each / torch.get_num_threads() ** 0.8


def _roughly(seconds: float) -> str:
    value, unit = next(
        (seconds / size, unit)
        for unit, size in (("hours", 3600), ("minutes", 60), ("seconds", 1))
        if seconds >= 2 * size or size == 1
    )
    return f"{max(2, round(value))} {unit}"
