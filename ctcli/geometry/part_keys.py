"""Turning an orbit, a detector or a grid back into the keys of a geometry."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry.axes import Axis, Detector, Grid
from ctcli.geometry.orbit import Orbit
from ctcli.geometry.table import Table


def keys_of(part: Orbit | Detector | Grid) -> dict[str, Any]:
    """The keys that describe a part, with the value for absence in those that it lacks."""

    def keyed(axis: Axis | None, *names: str) -> dict[str, Any]:
        values = (axis.count, axis.spacing, axis.offset) if axis else (0, 0.0, 0.0)
        return dict(zip(names, values, strict=True))

    if not isinstance(part, Orbit | Detector | Grid):
        raise InputError("a geometry's parts are an Orbit, a Detector and a Grid.")
    if isinstance(part, Detector):
        return (
            keyed(part.columns, "detector_count", "detector_spacing", "detector_offset")
            | keyed(part.rows, "detector_rows", "row_spacing", "row_offset")
            | {"detector": "curved" if part.curved else "flat", "detector_tilt": part.tilt}
        )
    if isinstance(part, Grid):
        if part.rows.offset or part.columns.offset:
            raise InputError("the middle of each slice must lie on the rotation axis.")
        return keyed(part.slices, "slice_count", "slice_spacing", "slice_offset") | {
            "image_size": (part.rows.count, part.columns.count),
            "pixel_size": (part.rows.spacing, part.columns.spacing),
        }
    keys = {"angles": part.angles, "views": len(part), "start_angle": 0.0}
    keys |= {"feed": 0.0, "views_per_turn": 0, "heights": part.heights}
    keys |= {"axis_tilt": part.axis_tilt, "detector_slant": part.slant}
    keys["spot_shifts"] = part.spot_shifts and part.spot_shifts.period()
    if part.source_to_center is None:
        return keys | {"beam": "parallel", "arc": 180.0}
    near, far = part.source_to_center, part.source_to_detector
    return keys | {
        "beam": "fan",
        "arc": 360.0,
        "source_to_center": near,
        "source_to_detector": far,
    }


def shared_keys(orbit: Orbit, detector: Detector) -> dict[str, Table | None]:
    """The keys that describe an orbit in the detector's elements, and so depend on both."""
    spacings = [axis.spacing for axis in (detector.columns, detector.rows or detector.columns)]
    steady = replace(orbit, shifts=None, spot_shifts=None)
    return {
        "shifts": orbit.shifts and Table(np.round(orbit.shifts.values / spacings, 10)),
        "vectors": orbit.poses and Table(steady.vectors(detector)),
    }
