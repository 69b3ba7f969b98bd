"""Finding the detector row that lies in a cone beam's orbit plane.

Away from that plane, things rise and sink on the detector as they come nearer and recede. A coarse
volume fits the data best when the geometry has them do so about the right row.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import scipy
import torch

from ctcli.geometry import Axis, Geometry, Grid
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import spread_indices
from ctcli.measured import sampling
from ctcli.models.classical.cgls import cgls
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector
from ctcli.projector.cone import slabs

_COLUMNS, _VIEWS, _ITERATIONS = 40, 48, 20
_FEWEST_ROWS, _FEWEST_VIEWS = 8, 12  # after binning
_BLUR = 0.8  # binned elements
_VOXEL = 1.25  # binned elements
_PROBE = 0.25  # the share of the rows by which the plane is moved at first
_CLEARLY = 0.8  # another row must cut the residual to this share
_PROMISING = 0.97  # or the search ends after its first step
_LEAST_GAIN = 0.002  # the share of the data by which another row must fit better


def find_row_offset(scan: ScanData) -> float | None:
    """The `row_offset` that the data show, or None unless it is clearly not the geometry's."""
    geometry, factor = scan.geometry, max(1, round(scan.geometry.detector_count / _COLUMNS))
    if scan.slices // factor < _FEWEST_ROWS or geometry.views < _FEWEST_VIEWS:
        return None
    views = sampling.spread_views(geometry, min(geometry.views, _VIEWS))
    small = sampling.binned_detector(geometry.with_views(views), factor)
    inside = spread_indices(factor, 3).tolist()
    rows = [
        np.mean([scan.read(row * factor + i)[views] for i in inside], axis=0)
        for row in range(small.detector_rows)
    ]
    values = sampling.bin_columns(sampling.without_wild_values(np.stack(rows)), factor)
    values = scipy.ndimage.gaussian_filter(values, (_BLUR, 0, _BLUR), mode="nearest")
    if not values.any():
        return None
    data = torch.from_numpy(values / np.abs(values).max())[None]
    left = cache(lambda shift: _residual(small, shift, data))
    step = _PROBE * small.detector_rows
    way = min((-step, step), key=left)
    if left(way) > _PROMISING * left(0.0):
        way /= 3  # the plane may lie nearer than the first step
        way = min((-way, way), key=left)
        if left(way) > _PROMISING * left(0.0):
            return None
    best = way
    while abs(best) < small.detector_rows and left(best + way) < left(best):
        best += way
    before, here, after = (left(best + n * abs(way)) ** 2 for n in (-1, 0, 1))
    if before + after > 2 * here:
        best += abs(way) * float(np.clip((before - after) / (before + after - 2 * here) / 2, -1, 1))
    if left(best) > _CLEARLY * left(0.0) or left(0.0) ** 2 - left(best) ** 2 < _LEAST_GAIN**2:
        return None
    return round(geometry.row_offset + best * factor, 1)


def with_row_offset(geometry: Geometry, row_offset: float) -> dict[str, float]:
    """The keys that move the orbit's plane, and keep the grid before the same detector rows."""
    height = (row_offset - geometry.row_offset) * geometry.row_pitch
    slice_offset = geometry.slice_offset + height / geometry.slice_spacing
    return {"row_offset": row_offset, "slice_offset": slice_offset}


def _residual(small: Geometry, shift: float, data: torch.Tensor) -> float:
    """The share of the data that a least-squares volume leaves, with the plane moved by `shift`."""
    detector, voxel = small.detector_array, _VOXEL * small.ray_spacing
    assert detector.rows
    radius = min(0.52 * small.field_width, 0.68 * small.source_distance)
    side = Axis(math.floor(2 * radius / voxel), voxel)
    moved = replace(detector, rows=detector.rows.centred_on(small.row_center + shift))
    slices = Axis(1, _VOXEL * small.row_pitch, (small.row_offset + shift) / _VOXEL)
    geometry = small.with_parts(moved, Grid(side, side, slices))
    geometry = geometry.cropped(
        slices=slabs.slices_seen(geometry, range(small.detector_rows), radius)
    )
    problem = Problem.of(Projector(geometry), data, torch.zeros_like(data), Hints(scale=1.0))
    with torch.no_grad():
        return float((problem.y - problem.A(cgls(problem, _ITERATIONS))).norm() / problem.y.norm())
