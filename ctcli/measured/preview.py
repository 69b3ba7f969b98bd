"""The small scan of --preview: which part of the frames it keeps, and where its image lies."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData, grid
from ctcli.measured import sampling
from ctcli.measured.frames.arranging import Selection

SIDE = 128  # the most voxels along the image's longer side, and the fewest binned columns
_VIEWS, _VIEWS_A_TURN = 200, 48  # at the most, on a circle and on a helix
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 32  # that binning leaves of a thin or a cropped detector


def selection(scan: ScanData, kept: Selection, wanted: range, binning: int | None) -> Selection:
    """What a preview reads of the rows `wanted` in the part `kept`. It bins at least as --bin does.

    `scan` describes all of the frames.
    """
    whole, rows = scan.geometry, kept.rows[wanted.start : wanted.stop]
    kept = replace(kept, views=kept.views[_views(kept.geometry(whole))], side=SIDE)
    across = min(whole.detector_count // SIDE, len(kept.columns) // _FEWEST_COLUMNS)
    across = max(1, across, min(binning or 1, len(kept.columns) // 2))
    if scan.is_volume:
        down = max(1, min(across, len(rows) // _FEWEST_ROWS), min(binning or 1, len(rows)))
    else:  # what `simulate` made of separate slices stays separate
        down = 1 if scan.simulated else min(round(kept.coarsening(whole)), len(rows))
    rows = _binned(rows, down, centred=scan.is_volume)
    return replace(kept, rows=rows, columns=_binned(kept.columns, across, centred=True))


def _binned(span: range, step: int, centred: bool) -> range:
    """As many whole bins as fit into a range."""
    rest = len(span) % step
    start = span.start + rest // 2 * centred
    return range(start, start + len(span) - rest, step)


def _views(geometry: Geometry) -> NDArray[np.intp]:
    """The places of views that are an even stride apart, in the order of their angles."""
    count = geometry.counted_views
    stride = math.ceil(count / (_VIEWS_A_TURN if geometry.is_helix else _VIEWS))
    if stride > 1 and (geometry.is_helix or geometry.spot_shifts):
        return sampling.taken_views(geometry, math.ceil(count / stride))
    if geometry.vectors or stride == 1:
        return np.arange(0, geometry.views, stride)
    angles = geometry.view_angles()
    order = np.argsort(angles if np.ptp(angles) <= 360 else angles % 360, kind="stable")
    return np.sort(order[::stride])


def with_end_views(kept: Selection, whole: Geometry) -> Selection:
    """The selection with the views too that show whether the last repeats the first."""
    ends = np.array([0, 1, whole.views - 2, whole.views - 1]).clip(0, whole.views - 1)
    return kept if whole.is_helix else replace(kept, views=np.union1d(kept.views, ends))


def placed(small: ScanData, full: ScanData, kept: Selection) -> ScanData:
    """The small scan with its slices in their places. `full` describes the whole scan's result."""
    rows, grids = kept.rows, (grid(full.geometry), grid(small.geometry))
    if small.is_volume:
        placement = full.placement and full.placement.resliced(small.geometry.slice_count)
        return replace(small, placement=placement and placement.regridded(*grids))
    whole = full.placed_whole().regridded(*grids)
    positions = np.reshape(whole.positions[rows.start : rows.stop], (len(rows), rows.step, 3))
    thickness = whole.thickness and whole.thickness * rows.step
    count = full.slices // rows.step
    return replace(
        small,
        placement=whole.changed(positions=positions.mean(axis=1).tolist(), thickness=thickness),
        part_of=(rows.start // rows.step, count) if len(rows) < count else None,
    )


def covering(span: range, full: int, small: int) -> range:
    """The cells, out of `small`, that cover some of `full` cells over the same length."""
    return range(span.start * small // full, -(-span.stop * small // full))


def say_scale(small: ScanData, full: ScanData, kept: Selection) -> None:
    """Say how the preview's voxels are counted in the full result."""
    whole = full.geometry
    factor, (rows, columns) = kept.coarsening(whole), whole.image_size
    depth = whole.slice_count / small.geometry.slice_count if small.is_volume else kept.rows.step
    text = (
        f"a voxel of the preview spans {depth:.4g} x {factor:.4g} x {factor:.4g} of the full "
        f"result's {len(full.image_slices)} x {rows} x {columns} slices, rows and columns, which "
        "are what --slices and --region count."
    )
    if factor == depth == 1:
        text = "the scan is small, so the preview has the full result's voxels."
    progress.say(f"{small.name}: {text}")
