"""Which rays the CPU kernels walk, over which copies of the image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats
from ctcli.projector.cpu.simd import FRACTION_BITS
from ctcli.projector.cpu.symmetry import Indices, Symmetry, families, lane_strides
from ctcli.projector.rays import RayTable


@dataclass(frozen=True)
class Sweep:
    """Rays that step from row to row of the same copies. The arrays are `ray_kernels.project`'s."""

    rows: int
    columns: int
    copies: Indices  # (symmetries, 3): origin, down, right
    walks: Indices
    lengths: NDArray[np.float32]
    targets: Indices

    def strides(self, slices: int) -> Indices:
        return lane_strides(self.copies, slices, self.rows * self.columns)


def plan(table: RayTable, shape: tuple[int, int], group: list[Symmetry]) -> list[Sweep]:
    """Sweeps that between them give every ray exactly once."""
    count = len(table.steep)
    rank = np.arange(count) + count * ~table.steep
    leaders, targets = families(np.stack([s.rays for s in group]), rank)
    group = group[: len(targets)]
    copies = np.array([(s.origin, s.down, s.right) for s in group], dtype=np.int64)
    sweeps = []
    for steep in (True, False):
        (rows, columns), order = (shape, [0, 1, 2]) if steep else (shape[::-1], [0, 2, 1])
        chosen = np.flatnonzero(table.steep[leaders] == steep)
        walks = _walks(table.start[leaders[chosen]], table.slope[leaders[chosen]], rows, columns)
        hits = walks[:, 2] < walks[:, 3]
        chosen = chosen[hits]
        if len(chosen):
            lengths = table.length[leaders[chosen]].astype(np.float32)
            arrays = (copies[:, order], walks[hits], lengths, targets[:, chosen].T)
            sweeps.append(Sweep(rows, columns, *map(np.ascontiguousarray, arrays)))
    return sweeps


def _walks(start: Floats, slope: Floats, rows: int, columns: int) -> Indices:
    """Each ray's rows in the padded image, in the kernels' integers: they check no bounds."""
    one, far = 2**FRACTION_BITS, 2 * (rows + columns)
    begin = np.round((start.clip(-far, far) + 1) * one).astype(np.int64)
    step = np.round(slope * one).astype(np.int64)
    step[step == 0] = 1
    highest = (columns + 1) * one - 1
    entry = np.where(step > 0, -begin, begin - highest)
    leaving = np.where(step > 0, highest - begin, begin)
    first, last = -(-entry // np.abs(step)), leaving // np.abs(step)
    return np.stack([begin, step, first.clip(0, rows), (last + 1).clip(0, rows)], axis=1)
