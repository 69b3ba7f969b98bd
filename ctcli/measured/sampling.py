"""Fewer rays or slices of a scan: binning, a choice of views, and a range of slices."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Geometry
from ctcli.imaging.scan import Scan, grid
from ctcli.imaging.volume import Array, Placement
from ctcli.projector.redundancy import coverage

_WIDE_OFFSET = 0.15  # of the detector: past this, opposite views see different halves


def is_half_acquisition(geometry: Geometry) -> bool:
    """Whether a full turn has its axis far off centre, to widen the field."""
    wide = abs(geometry.detector_offset) > _WIDE_OFFSET * geometry.detector_count
    return wide and coverage(geometry.view_angles()).closed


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


def take_views(scan: Scan, count: int) -> Scan:
    """The scan with only `count` evenly spread views."""
    if count > scan.geometry.views:
        raise InputError(f"--take-views {count}: {scan.name} has only {scan.geometry.views} views.")
    return with_views(scan, spread_views(scan.geometry, count))


def with_views(scan: Scan, kept: NDArray[np.intp]) -> Scan:
    """The scan with only these views."""
    geometry = scan.geometry.replace(angles=scan.geometry.view_angles()[kept])
    return _mapped(scan, geometry, lambda values: values[kept], 1)


def bin_columns(values: Array, factor: int) -> Array:
    """The mean of each `factor` elements. A remainder at the far end is left out."""
    count = values.shape[-1] // factor
    return values[..., : count * factor].reshape(*values.shape[:-1], count, factor).mean(axis=-1)


def binned_detector(geometry: Geometry, factor: int) -> Geometry:
    """The geometry of `bin_columns`, with the same image grid."""
    count = geometry.detector_count // factor
    center = (geometry.center + 0.5) / factor - 0.5
    return geometry.replace(
        detector_count=count,
        detector_spacing=geometry.detector_spacing * factor,
        detector_offset=float(np.clip(center, 0, count - 1)) - (count - 1) / 2,
    )


def binned(scan: Scan, factor: int) -> Scan:
    """The scan on a detector with `factor` times wider elements."""
    if factor == 1:
        return scan
    geometry = binned_detector(scan.geometry, factor)
    return _mapped(scan, geometry, lambda values: bin_columns(values, factor), factor)


def _mapped(scan: Scan, geometry: Geometry, change: Callable[[Array], Array], rays: int) -> Scan:
    """`change` makes each new ray as the mean of so many `rays`."""
    known = scan.variance
    return replace(
        scan,
        geometry=geometry,
        source=lambda index: change(scan.read(index)),
        variance=(lambda index: change(known(index)) / np.float32(rays)) if known else None,
        noise=scan.noise and scan.noise.averaged(rays),
    )


def with_slices(scan: Scan, wanted: range) -> Scan:
    """Some slices of a stack, each in the place that it has in the whole."""
    whole = scan.placement or Placement.centred(scan.slices, grid(scan.geometry))
    scan.expect(wanted)
    return replace(
        scan,
        slices=len(wanted),
        source=lambda index: scan.source(wanted[index]),
        placement=whole.part(wanted),
    )
