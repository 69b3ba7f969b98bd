"""Solving a cone beam's volume, whole or in slabs."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

from ctcli.base import progress
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.reconstruction.extent import Extent, Slab
from ctcli.reconstruction.parts import Part, crop_to, read_rows, solver


def solve_volume(
    prepared: Prepared,
    extent: Extent,
    parts: list[Slab],
    method: Method,
    device: torch.device,
    backend: str,
    report: Callable[[float], None],
) -> Iterator[Part]:
    """Each slab as soon as it is ready. `report` is told how many slices are done."""
    scan, geometry = prepared.scan, extent.geometry

    def report_share(slices: range, fraction: float) -> None:
        report(slices.start - parts[0].wanted.start + fraction * len(slices))

    def row_of(index: int) -> int:
        """The row that meets a slice's lower face at the axis."""
        height = (index - 0.5 - geometry.slice_center) * geometry.slice_spacing
        return min(
            max(round(geometry.row_center + 0.5 + height / geometry.row_pitch), 0), scan.slices
        )

    for slab in parts:
        projector = Projector(slabs.slab(geometry, slab.rows, slab.solved), backend)
        data, variance = (values[None] for values in read_rows(scan, slab.rows, device))
        began = time.perf_counter()
        with progress.watched(partial(report_share, slab.wanted)):
            volume = solver(prepared, method, projector, extent.scale)(data, variance)
        report_share(slab.wanted, 1)
        kept = volume[0, slab.wanted.start - slab.solved.start :][: len(slab.wanted)]
        own = range(
            max(row_of(slab.wanted.start), slab.rows.start),
            min(row_of(slab.wanted.stop), slab.rows.stop),
        )
        seconds, kept = time.perf_counter() - began, crop_to(kept, scan.geometry.image_size)
        yield Part(projector, volume, data, variance, kept, own, seconds, slab.rows.start)
