"""What the benchmarks share."""

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from ctcli.base import runtime
from ctcli.base.rows import Row, to_markdown
from ctcli.imaging.volume import Volume


def arguments(description: str, data: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help=data)
    runtime.configure()
    return parser


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one call that is not timed."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def middle_slices(volumes: list[Volume]) -> list[Volume]:
    """One slice of each, for tables that would take hours on them all."""

    def middle(volume: Volume) -> Volume:
        return replace(
            volume,
            shape=(1, *volume.shape[1:]),
            source=lambda _: volume.source(len(volume) // 2),
            placement=None,
        )

    return [middle(volume) for volume in volumes]


def calibration(plain: Row, doubted: Row) -> str:
    """The scores of a map of the uncertainty, from the rows without it and with it."""
    longer = doubted["seconds_per_slice"] / plain["seconds_per_slice"]
    within, rank = doubted["within_two_deviations"], doubted["uncertainty_correlation"]
    return f"{within:.1%} / {rank:.2f} / {longer:.1f}×"


def hardware() -> str:
    return runtime.describe(torch.device("cpu"))


def show(rows: list[Row]) -> None:
    print(to_markdown(rows, hardware()))
