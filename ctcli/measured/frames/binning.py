"""A small copy of a scan's frames in memory, made in one pass over the views that it keeps.

Values are averaged as they are stored, so counts become those of a detector with larger elements.
Elements that are stuck or not finite are left out of the average.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.imaging.volume import Array, Mask
from ctcli.io.costs import Cost
from ctcli.io.measurement import Stack, Values
from ctcli.measured.frames.arranging import Field, Frames, Selection

Bin = tuple[int, int]  # the rows and the columns that become one element

_FEWEST_VIEWS = 8  # in which an element must not change, to count as stuck


def _by_view(frames: Frames) -> Stack | None:
    pages = frames.pages or frames.rows.swapped
    return pages and pages.for_pass()


def binning_cost(frames: Frames, kept: Selection) -> Cost:
    """What `binned_frames` takes."""
    (rows, views, columns), pages = kept.shape, _by_view(frames)
    source = pages.whole_cost() if pages else frames.rows.for_pass().cost(rows * kept.rows.step)
    return source + Cost(held=4 * rows * views * columns)


def binned_frames(frames: Frames, kept: Selection, name: str, is_measured: bool) -> Frames:
    """The part `kept` of some frames and of their fields, binned by the steps of its ranges."""
    size, label = (kept.rows.step, kept.columns.step), f"reading {name}"
    rows, columns = range(kept.rows.start, kept.rows.stop), slice(*_ends(kept.columns))
    values = np.empty((len(kept.views), len(kept.rows), len(kept.columns)), np.float32)
    if pages := _by_view(frames):
        views = progress.tracked(kept.views.tolist(), label, len(kept.views))
        blocks = (pages.read(view)[None, slice(*_ends(rows)), columns] for view in views)
        stuck = _average(blocks, size, values, is_measured)
    else:
        source, bands = frames.rows.for_pass(), []
        source.expect(rows)
        for index, first in enumerate(progress.tracked(kept.rows, label, len(kept.rows))):
            band = [source.read(row)[kept.views, columns] for row in range(first, first + size[0])]
            bands.append(_average([np.stack(band, 1)], size, values[:, index, None], is_measured))
        stuck = np.concatenate(bands)

    def field(by_row: Field | None) -> Field | None:
        if by_row is None:
            return None
        frame = np.where(stuck, np.nan, [by_row(row)[columns] for row in rows])
        return _means(frame[None], size)[0].astype(np.float64).__getitem__

    small = Stack.of(values)
    return Frames(small.transposed(), small, field(frames.flat), field(frames.dark), kept)


def _ends(span: range) -> tuple[int, int]:
    return span.start, span.stop


def _average(blocks: Iterable[Values], size: Bin, out: Array, is_measured: bool) -> Mask:
    """Bin blocks (views, rows, columns) into `out`, and say which elements were stuck."""
    done = 0
    lowest: Any = None
    highest: Any = None
    for block in blocks:
        out[done : done + len(block)] = _means(block, size)
        ends = (block.min(axis=0), block.max(axis=0)) if len(block) > 1 else (block[0], block[0])
        lowest = np.minimum(lowest if done else ends[0], ends[0])
        highest = np.maximum(highest if done else ends[1], ends[1])
        done += len(block)
    stuck = (lowest == highest) & np.isfinite(lowest) & (is_measured and done >= _FEWEST_VIEWS)
    if stuck.any():
        stuck = _unlike_their_bins(stuck, lowest, highest, size)
        count, left = size[0] * size[1], _sums(~stuck, size)
        some = left < count
        excess = _sums(np.where(stuck, lowest, 0), size)[some]
        out[:, some] = (out[:, some] * count - excess) / left[some]
    return np.asarray(stuck)


def _unlike_their_bins(stuck: Mask, lowest: Values, highest: Values, size: Bin) -> Mask:
    """The stuck elements whose value no live one of their bin ever has, where enough are live.

    Air that a scanner has blanked never changes either, but it fills whole bins.
    """
    shape = len(stuck) // size[0], size[0], stuck.shape[1] // size[1], size[1]
    still, low, high = (each.reshape(shape) for each in (stuck, lowest, highest))
    within: dict[str, Any] = {"axis": (1, 3), "keepdims": True}
    least = np.fmin.reduce(np.where(still, np.float32(np.inf), low), **within)
    most = np.fmax.reduce(np.where(still, np.float32(-np.inf), high), **within)
    are_few = still.mean(**within) <= 0.75
    return np.asarray(still & are_few & ((low < least) | (low > most))).reshape(stuck.shape)


def _sums(values: NDArray[Any], size: Bin) -> Array:
    *others, rows, columns = values.shape
    tall = values.reshape(*others, rows // size[0], size[0], columns).sum(-2, dtype=np.float32)
    return sum((tall[..., n :: size[1]] for n in range(1, size[1])), tall[..., :: size[1]])


def _means(block: NDArray[Any], size: Bin) -> Array:
    """The mean of each bin's finite values. A bin with none is NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        means = _sums(block, size) / np.float32(size[0] * size[1])
        if np.isfinite(means).all():
            return means
        usable = np.isfinite(block)
        return _sums(np.where(usable, block, 0), size) / _sums(usable, size)
