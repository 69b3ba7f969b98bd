"""Fewer rays or slices of a scan: binning, a choice of views, and a range of slices."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Geometry
from ctcli.geometry.turning import Turn
from ctcli.imaging.by_view import ByView
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io.measurement import Stack
from ctcli.io.spool import Spool
from ctcli.io.stacks import permuted
from ctcli.measured import plane
from ctcli.projector.redundancy import coverage, is_half_acquisition

_OUTLINE_VIEWS = 24  # in a turn
_MOST_SPOTS = 4


def spread_views(geometry: Geometry, count: int) -> NDArray[np.intp]:
    """The `count` views nearest to an even spread of directions, each at most once."""
    angles = geometry.view_angles()
    turn, half = coverage(angles), coverage(angles, 180)
    if geometry.beam == "parallel" and half.closed and not is_half_acquisition(geometry):
        directions = np.round(angles - angles[0], 6) % 180
        distinct = np.unique(directions, return_index=True)[1]
        # Opposite parallel views are the same view, so only the direction counts.
        if count <= len(distinct) and turn.arc >= 190:
            return distinct[_nearest(directions[distinct], np.arange(count) * 180 / count)]
    along = (angles - (angles[0] if turn.closed else turn.start)) % 360
    whole = turn.closed or (geometry.beam == "parallel" and half.closed and turn.arc < 190)
    step = (360 if turn.closed else 180) / count if whole else np.ptp(along) / max(count - 1, 1)
    return _nearest(along, along.min() + np.arange(count) * step)


def _nearest(angles: Floats, wanted: Floats) -> NDArray[np.intp]:
    order, turns = np.argsort(angles, kind="stable"), np.arange(len(wanted))
    nearest = np.interp(wanted, angles[order], np.arange(len(order))).round().astype(int)
    return order[np.maximum.accumulate(nearest - turns).clip(max=len(order) - len(wanted)) + turns]


def take_views(scan: ScanData, count: int) -> ScanData:
    """The scan with only `count` evenly spread views."""
    if count > (most := scan.geometry.counted_views):
        turn = " a turn" * scan.geometry.is_helix
        raise InputError(f"--take-views {count}: {scan.name} has only {most} views{turn}.")
    return with_views(scan, taken_views(scan.geometry, count))


def taken_views(geometry: Geometry, count: int) -> NDArray[np.intp]:
    """The views that --take-views keeps. The focal spots of a flying one take turns in them."""
    if geometry.is_helix:
        step = max(geometry.views / geometry.turns / count, 1)
        places = np.arange(0, geometry.views - 0.5, step)
    elif geometry.spot_shifts or not (
        geometry.is_circle or plane.has_plane(geometry) or geometry.axis_tilt
    ):
        places = np.arange(count) * geometry.views / count
    else:
        return spread_views(geometry, count)
    spots = np.array(geometry.orbit.spot_shifts or np.zeros((geometry.views, 1))).round(1)
    kinds = np.unique(spots, axis=0, return_inverse=True)[1].ravel()
    count, views = kinds.max() + 1, places.round().astype(np.intp).clip(max=geometry.views - 1)
    if count * len(places) > geometry.views or count > _MOST_SPOTS:
        return np.unique(views)
    for turn in range(count):
        own = np.flatnonzero(kinds == kinds[np.sort(np.unique(kinds, return_index=True)[1])[turn]])
        nearest = np.interp(places[turn::count], own, np.arange(len(own)))
        views[turn::count] = own[np.floor(nearest + 0.501).astype(np.intp)]
    return np.unique(views)


def thinned(scan: ScanData) -> ScanData:
    """A helix with enough of its views to show the object's outline. Other scans stay whole."""
    is_dense = scan.geometry.is_helix and scan.geometry.counted_views > 2 * _OUTLINE_VIEWS
    return take_views(scan, _OUTLINE_VIEWS) if is_dense else scan


def with_views(scan: ScanData, views: NDArray[np.intp]) -> ScanData:
    """The scan with only these views."""
    geometry = scan.geometry.with_views(views)
    if isinstance(scan.source, ByView):
        known: Any = scan.variance.only(views) if isinstance(scan.variance, ByView) else None
        return replace(scan, geometry=geometry, source=scan.source.only(views), variance=known)
    return _mapped(scan, geometry, lambda values: values[views], 1)


def bin_columns(values: Array, factor: int) -> Array:
    """The mean of each `factor` elements. A remainder at the far end is left out."""
    count = values.shape[-1] // factor
    return values[..., : count * factor].reshape(*values.shape[:-1], count, factor).mean(axis=-1)


def binned_detector(geometry: Geometry, factor: int) -> Geometry:
    """The geometry whose detector is binned as by `bin_columns`, with the same image grid."""
    coarse = geometry.with_parts(geometry.detector_array.binned(factor))
    last = coarse.detector_count - 1
    return coarse if 0 <= coarse.center <= last else coarse.with_center(last * (coarse.center > 0))


def binned(scan: ScanData, factor: int) -> ScanData:
    """The scan on a detector with `factor` times wider elements."""
    if factor == 1:
        return scan
    geometry = binned_detector(scan.geometry, factor)
    if isinstance(scan.source, ByView):
        return _binned_by_view(scan, scan.source, geometry, factor)
    narrow = _mapped(scan, geometry, lambda values: bin_columns(values, factor), factor)
    if not scan.is_volume:
        return narrow
    height, known = min(factor, scan.slices), narrow.variance

    @lru_cache(maxsize=1)
    def mean(index: int) -> Array:
        rows = range(index * height, (index + 1) * height)
        parts = [narrow.read, known] if known else [narrow.read]
        return np.mean([[read(row) for read in parts] for row in rows], axis=0)

    return replace(
        narrow,
        slices=geometry.detector_rows,
        source=lambda index: mean(index)[0],
        variance=(lambda index: mean(index)[1] / np.float32(height)) if known else None,
        noise=narrow.noise and narrow.noise.averaged(height),
    )


def _binned_by_view(scan: ScanData, source: ByView, geometry: Geometry, factor: int) -> ScanData:
    height, known = min(factor, scan.slices), scan.variance

    def mean(page: Array) -> Array:
        return bin_columns(bin_columns(page, factor).T, height).T

    def mapped(views: ByView, rays: int) -> Any:
        return replace(views, page=lambda view: mean(views.page(view)) / np.float32(rays))

    return replace(
        scan,
        geometry=geometry,
        slices=geometry.detector_rows,
        source=mapped(source, 1),
        variance=mapped(known, factor * height) if isinstance(known, ByView) else None,
        noise=scan.noise and scan.noise.averaged(factor * height),
    )


def kept(scan: ScanData) -> ScanData:
    """The scan with a cache, so that each row is computed once and then read from a spool."""
    if isinstance(scan.source, ByView):  # it has a cache of its own
        return scan
    known = scan.variance
    spools = [Spool((scan.slices, *scan.geometry.sinogram_shape)) for _ in range(2 if known else 1)]
    done = np.zeros(scan.slices, bool)

    def read(part: int, index: int) -> Array:
        if not done[index]:
            spools[0].write(scan.read(index)[None], index)
            if known:
                spools[1].write(known(index)[None], index)
            done[index] = True
        return spools[part].read(slice(index, index + 1))[0]

    return replace(scan, source=partial(read, 0), variance=partial(read, 1) if known else None)


def _mapped(
    scan: ScanData, geometry: Geometry, change: Callable[[Array], Array], rays: int
) -> ScanData:
    """The scan with `change` applied to each row, where a new ray averages `rays` old ones."""
    known = scan.variance
    return replace(
        scan,
        geometry=geometry,
        source=lambda index: change(scan.read(index)),
        variance=(lambda index: change(known(index)) / np.float32(rays)) if known else None,
        noise=scan.noise and scan.noise.averaged(rays),
    )


def upright(scan: ScanData) -> ScanData:
    """The scan with its frames turned so that columns count across the axis, and rows up it."""
    if not (turn := Turn.upright(scan.geometry)):
        return scan
    geometry, rows = turn.geometry(scan.geometry), Stack(scan.geometry.data_shape, scan.read)  # type: ignore[arg-type]
    rows = permuted(rows, (2, 1, 0)) if turn.swapped else rows
    order, step = (
        range(geometry.detector_rows)[:: -1 if turn.rows else 1],
        -1 if turn.columns else 1,
    )

    def read(row: int) -> Array:
        return np.ascontiguousarray(rows.read(order[row])[:, ::step], np.float32)

    return replace(scan, geometry=geometry, slices=len(order), source=read, variance=None)


def with_slices(scan: ScanData, wanted: range) -> ScanData:
    """Some slices of a stack, each in the place that it has in the whole."""
    whole = scan.placed_whole()
    if scan.is_volume:
        return replace(scan, wanted=wanted, placement=scan.placement and whole.part(wanted))
    scan.expect(wanted)
    return replace(
        scan,
        slices=len(wanted),
        source=lambda index: scan.source(wanted[index]),
        placement=whole.part(wanted),
        part_of=(wanted.start, scan.slices),
    )


def without_wild_values(values: Array) -> Array:
    """Values that are cut off at twice what all but a thousandth of them reach.

    A single wild ray would otherwise decide any least-squares comparison.
    """
    limit = 2 * np.quantile(np.abs(values), 0.999)
    return np.clip(values, -limit, limit).astype(values.dtype)
