"""Solving a stack of independent slices, a few at a time."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

from ctcli.base import progress
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.reconstruction.parts import Part, crop_to, read_rows, solver


def solve_stack(
    prepared: Prepared,
    method: Method,
    device: torch.device,
    backend: str,
    report: Callable[[float], None],
) -> Iterator[Part]:
    """Each few slices as soon as they are ready. `report` is told how many are done."""
    scan, geometry = prepared.scan, prepared.solver_geometry()
    projector = Projector(geometry, backend)
    solve = solver(prepared, method, projector)
    at_once = 1 if scan.streamed else method.slices_at_once(geometry, device)

    def report_share(slices: range, fraction: float) -> None:
        report(slices.start + fraction * len(slices))

    for first in range(0, scan.slices, at_once):
        slices = range(first, min(first + at_once, scan.slices))
        sinogram, variance = read_rows(scan, slices, device)
        began = time.perf_counter()
        with progress.watched(partial(report_share, slices)):
            images = solve(sinogram, variance)
        report(slices.stop)
        kept = crop_to(images, scan.geometry.image_size)
        yield Part(projector, images, sinogram, variance, kept, slices, time.perf_counter() - began)
