"""Checking a geometry's keys against each other, and working out those that were left out."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.geometry import vectors
from ctcli.geometry.documents import ORBIT_KEYS, STATED_BY_VECTORS, VOLUME_KEYS
from ctcli.geometry.part_keys import keys_of
from ctcli.geometry.table import Table
from ctcli.geometry.views import length

if TYPE_CHECKING:
    from ctcli.geometry.scanner import Geometry

_ORDER = "Check the order of each view's numbers, and that matrices are not given as vectors"
_CONE_ONLY = ("feed", "heights", "views_per_turn", "spot_shifts")


def complete(geometry: "Geometry") -> None:
    """Fill in the keys of a geometry that is being made, or raise a ValueError."""
    g, given, derived = geometry, set(geometry.model_fields_set), geometry.__dict__
    _check_beam(g)
    if g.vectors or g.matrices:
        _from_vectors(g, given)
    elif not g.detector_spacing:
        raise InputError("'detector_spacing' is missing. Add it.")
    _check_scanner(g)
    if g.angles is not None:
        derived.update(views=len(g.angles), start_angle=0.0, views_per_turn=0)
    elif "views" not in given and not g.views_per_turn and (table := g.shifts or g.heights):
        derived["views"] = len(table)
    if "arc" not in given or g.angles is not None:
        derived["arc"] = 180.0 if g.beam == "parallel" else 360.0
    if "image_size" not in given:
        across = g.field_width / g.pixel if "pixel_size" in given else g.detector_count
        derived["image_size"] = (min(max(round(across), 1), limits.IMAGE_SIDE),) * 2
    if "pixel_size" not in given:
        derived["pixel_size"] = (g.fitted_pixel(g.image_size),) * 2
    if g.arc == 0:
        raise ValueError("arc is 0, so every view is the same. Give the rotation in degrees")
    check_parts(g)
    if g.detector_rows:
        _complete_volume(g, given)
    if g.views > limits.VIEWS:
        raise ValueError(f"the helix needs {g.views} views, past the limit of {limits.VIEWS}")
    if g.views * g.detector_count > (most := limits.HELIX_RAYS if g.is_helix else limits.RAYS):
        raise ValueError(f"views x detector_count is past the limit of {most} rays")


def _check_beam(g: "Geometry") -> None:
    used = [key for key in VOLUME_KEYS | ORBIT_KEYS if getattr(g, key)]
    if g.beam != "cone" and (
        stray := [key for key in used if g.beam == "fan" or key in _CONE_ONLY]
    ):
        raise ValueError(f"{stray[0]} needs beam: cone. Set that, or remove the key")
    if g.beam == "cone" and not g.detector_rows:
        raise ValueError("a cone beam needs detector_rows")
    if used and not g.detector_rows:
        raise ValueError(f"{used[0]} needs detector_rows. Add that, or remove the key")
    if g.feed and g.heights:
        raise ValueError("feed and heights both say how the table moved. Keep one")
    if g.views_per_turn and not g.feed:
        raise ValueError("views_per_turn is for a helix. Add its feed, or write views")


def _from_vectors(g: "Geometry", given: set[str]) -> None:
    """Turn matrices into vectors, and put the nearest circle or helix into the other keys."""
    name, parallel = "vectors" if g.vectors else "matrices", g.beam == "parallel"
    stated = (*STATED_BY_VECTORS, *("matrices",) * bool(g.vectors))
    if twice := [key for key in stated if key in given and getattr(g, key)]:
        raise ValueError(f"{name} place every view, so {twice[0]} cannot apply. Leave it out")
    values, shape = np.asarray(g.vectors or g.matrices), (g.detector_rows, g.detector_count)
    if "views" in given and g.views != len(values):
        raise ValueError(f"views is {g.views}, and {name} has {len(values)}. Leave out views")
    if g.matrices:
        if g.detector == "curved":
            raise ValueError("a matrix describes a flat panel. Use vectors, or detector: flat")
        values = vectors.vectors_of(values, parallel, shape)
    vectors.check_vectors(values, parallel)
    width, height = length(values[:, 6:].reshape(-1, 2, 3)).mean(axis=0)
    if g.matrices and g.detector_spacing and not parallel:
        values = vectors.with_detector_moved(values, g.detector_spacing)
    elif g.vectors and (g.detector_spacing or g.row_spacing):
        wanted = g.detector_spacing or width
        values = vectors.with_spacings(values, wanted, g.row_spacing or height * wanted / width)
    orbit, detector = vectors.nearest(values, parallel, shape, g.detector == "curved")
    nearest = keys_of(orbit) | keys_of(detector) | {"beam": g.beam, "spot_shifts": g.spot_shifts}
    g.__dict__.update(nearest, vectors=Table(values), matrices=None)


def _check_scanner(g: "Geometry") -> None:
    check_parts(g)
    if abs(g.detector_offset) > (g.detector_count - 1) / 2:
        raise ValueError(
            f"detector_offset {g.detector_offset:g} puts the rotation axis outside the "
            f"{g.detector_count} elements of the detector. It counts elements, not mm"
        )
    if np.abs(g.fan_angles()).max() >= math.radians(85):
        raise ValueError(
            "detector_count x detector_spacing makes a fan of 170 degrees or more. "
            + (
                _ORDER
                if g.vectors
                else "Check that detector_spacing and source_to_detector are in mm"
            )
        )


def check_parts(g: "Geometry") -> None:
    """Refuse an orbit, a detector and a grid that no scanner could have together."""
    if g.detector == "curved" and g.beam == "parallel":
        raise InputError("detector: curved needs beam: fan or cone. Use detector: flat")
    if g.beam == "parallel" or g.vectors:
        return
    if not (g.source_to_center and g.source_to_detector):
        raise InputError(f"a {g.beam} beam needs source_to_center and source_to_detector, in mm")
    if g.source_to_detector < g.source_to_center:
        raise InputError(
            f"source_to_detector ({g.source_to_detector:g} mm) is less than "
            f"source_to_center ({g.source_to_center:g} mm). Measure both from the source"
        )
    if g.image_radius >= g.source_distance and not g.axis_tilt:
        raise InputError(
            f"the source (source_to_center {g.source_distance:g} mm) would pass through the "
            f"image, whose corners are {g.image_radius:.4g} mm from its centre. "
            "Check image_size and pixel_size"
        )


def _complete_volume(g: "Geometry", given: set[str]) -> None:
    derived = g.__dict__
    derived["row_spacing"] = g.row_spacing or g.detector_spacing
    derived["slice_spacing"] = g.slice_spacing or g.pixel
    if np.abs(g.row_heights()).max() > 1.5 * g.source_distance and not g.vectors:
        raise ValueError(
            "detector_rows, row_spacing and row_offset make a cone of over 110 degrees. "
            "Check that row_spacing is in mm and row_offset in rows"
        )
    if g.views_per_turn:
        _count_turns(g, given)
    for key in ("shifts", "heights", "spot_shifts"):
        lines = len(getattr(g, key) or range(g.views))
        if lines > g.views or (lines < g.views and key != "spot_shifts"):
            raise ValueError(f"{key} has {lines} lines, and there are {g.views} views")
    if not g.slice_count:
        _choose_slices(g, given)
    if g.beam == "cone" and (g.vectors or g.axis_tilt or g.spot_shifts):
        places = g.placed_views().in_voxels(g.grid).source
        inside = np.all((places > -0.5) & (places < np.array(g.image_shape) - 0.5), axis=1)
        vectors.refuse_view(
            inside,
            "has its source inside the grid. Check the grid's size, and that lengths are in mm",
        )


def _count_turns(g: "Geometry", given: set[str]) -> None:
    """Give a helix the views of its arc, the arc of its views, or else the turns for its grid."""
    derived = g.__dict__
    if "arc" in given:
        derived.update(views=max(1, round(abs(g.arc) / 360 * g.views_per_turn)), views_per_turn=0)
    elif "views" in given:
        derived.update(arc=360 * g.views / g.views_per_turn, views_per_turn=0)
    else:
        derived["slice_count"] = g.slice_count or max(round(g.collimation / g.slice_spacing), 1)
        height = (g.slice_count + 2 * abs(g.slice_offset)) * g.slice_spacing
        height += 2 * abs(g.row_offset) * g.row_pitch
        turns = math.ceil((height + g.collimation) / abs(g.feed) - 1e-3)
        derived.update(arc=360.0 * turns, views=turns * g.views_per_turn)


def _choose_slices(g: "Geometry", given: set[str]) -> None:
    # A little less than the detector's height at the axis, as the field is of its width.
    width = g.detector_count + 2 * abs(g.detector_offset)
    height = (g.detector_rows + 2 * abs(g.row_offset) * (not g.is_helix)) * g.row_pitch
    height *= g.field_width / (width * g.ray_spacing)
    if g.vectors:  # their offsets may be those of a mirrored detector, or far from the grid
        height = min(height, 2 * g.collimation, _room(g))
    if (levels := g.view_heights()) is not None:
        # A helix's first and last slices need half a turn of views and the fan's angle, or with an
        # offset detector a whole turn.
        rise = float(np.median(np.abs(np.diff(levels, append=levels[-1]))))
        fan = float(np.ptp(g.fan_angles())) / np.pi + g.is_offset
        spare = rise * g.views / max(g.turns, 0.5) * (1 + fan) if g.is_helix else 0
        height = max(height + g.travel - spare, height / 2)
        if "slice_offset" not in given and not g.vectors:
            middle = (levels.max() + levels.min()) / 2 - g.row_offset * g.row_pitch * g.is_helix
            g.__dict__["slice_offset"] = round(-float(middle) / g.slice_spacing, 6) + 0.0
    g.__dict__["slice_count"] = min(max(round(height / g.slice_spacing), 1), limits.IMAGE_SIDE)


def _room(g: "Geometry") -> float:
    """The grid's greatest height that stays between the ends of the rays that run along z."""
    source, middle = np.split(g.view_vectors()[:, :6], 2, axis=1)
    ray = middle - source
    ends = np.abs([source[:, 2], middle[:, 2]])[:, np.abs(ray[:, 2]) > length(ray[:, :2])]
    ends = ends[ends > 4 * g.slice_spacing]  # a matrix has its detector through the grid's middle
    return 1.9 * float(ends.min(initial=np.inf)) if g.is_cone else np.inf
