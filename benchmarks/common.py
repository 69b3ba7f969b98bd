"""What the benchmarks share."""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch

from ctcli import runtime
from ctcli.rows import Row, to_markdown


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


def hardware() -> str:
    return runtime.describe(torch.device("cpu"))


def show(rows: list[Row]) -> None:
    print(to_markdown(rows, hardware()))
