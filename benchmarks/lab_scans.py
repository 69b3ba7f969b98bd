"""Made-up scans of any size, as a lab saves them, and commands that are timed on them."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
import torch
import yaml

from ctcli import Geometry

# (attenuation, half axes in mm, centre in mm), both as (x, y, z)
BODIES = [
    (0.012, (105, 90, 110), (3, -2, 0)),
    (-0.006, (95, 80, 100), (3, -2, 0)),
    (0.01, (25, 18, 30), (-35, 20, 25)),
    (-0.005, (12, 28, 20), (40, -12, -30)),
    (0.03, (4, 4, 4), (15, 45, 5)),
]
_BEAM = 30_000
_TWO_ROUNDS = """
from ctcli.base import progress
progress.steps = lambda count: range(min(count, 2))
"""
# The kernel's own record of the peak starts anew at exec, where that of getrusage does not.
_WITH_PEAK = """
import atexit, sys
from ctcli.cli import main
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(peak(), file=sys.stderr))
main()
"""


def scanner(side: int, views: int, rows: int | None = None) -> dict[str, object]:
    """The keys of a square panel with a half cone of 12 degrees. The grid is left to ctcli."""
    return {
        "beam": "cone",
        "detector_count": side,
        "detector_rows": rows or side,
        "detector_spacing": 560 / side,
        "source_to_center": 660,
        "source_to_detector": 1320,
        "views": views,
        "arc": 360,
        "detector_offset": 0,
    }


def _chords(geometry: Geometry, view: int) -> torch.Tensor:
    views = geometry.placed_views()[[view]]
    rays = torch.from_numpy(views.rays(np.arange(views.shape[0])[:, None])[0]).float()
    rays, total = rays / rays.norm(dim=-1, keepdim=True), torch.zeros(views.shape)
    for value, axes, centre in BODIES:
        p, d = torch.tensor((views.source[0] - centre) / axes).float(), rays / torch.tensor(axes)
        length = torch.einsum("rcx,rcx->rc", d, d)
        total += 2 * value * ((d @ p) ** 2 - length * (p @ p - 1)).clamp(min=0).sqrt() / length
    return total


def write_frames(folder: Path, keys: dict[str, object], is_empty: bool = False) -> list[object]:
    """A TIFF a view with noise, rings, drift and zingers, and the words that reconstruct them.

    Empty frames are headers over files that take no room.
    """
    settings, geometry = folder.with_suffix(".yaml"), Geometry(**keys)
    words = [folder, "--geometry", settings, "--projections", "--units", "mu"]
    if settings.exists():
        return words
    folder.mkdir(parents=True, exist_ok=True)
    shape, random = (geometry.detector_rows, geometry.detector_count), torch.manual_seed(0)
    tifffile.imwrite(folder / "flat.tif", np.full(shape, _BEAM, np.uint16))
    gains = 1 + 0.005 * torch.randn(shape, generator=random)
    for view in range(geometry.views):
        path = folder / f"view{view:04}.tif"
        if is_empty:
            tifffile.imwrite(path, shape=shape, dtype=np.uint16)
            continue
        mean = _BEAM * (1 - 0.05 * view / geometry.views) * gains * (-_chords(geometry, view)).exp()
        counts = mean + mean.sqrt() * torch.randn(shape, generator=random)
        counts.view(-1)[torch.randint(counts.numel(), (counts.numel() // 20_000,))] = 60_000
        tifffile.imwrite(path, counts.numpy().astype(np.uint16))
    settings.write_text(yaml.safe_dump(keys))
    return words


@dataclass(frozen=True)
class Finished:
    """What a command took, and the row that it printed."""

    seconds: float
    gigabytes: float
    row: dict[str, object]
    said: str


def reconstruct(
    scan: list[object], output: Path, *flags: object, is_cut_short: bool = False
) -> Finished:
    """Run `ctcli reconstruct` in a process of its own.

    If it `is_cut_short`, each solver stops after two rounds, by which it has made all its arrays.
    """
    code = _TWO_ROUNDS * is_cut_short + _WITH_PEAK
    words = ["reconstruct", scan[0], output, *scan[1:], *flags, "--json", "--force"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, words)], capture_output=True, text=True
    )
    seconds, (said, _, peak) = time.perf_counter() - began, done.stderr.strip().rpartition("\n")
    assert done.returncode in (0, 2), done.stderr
    row = json.loads(done.stdout)[0] if done.returncode == 0 else {}
    return Finished(seconds, int(peak) * 1024 / 1e9, row, said)
