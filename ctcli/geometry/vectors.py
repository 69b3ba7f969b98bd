"""From vectors or projection matrices to an orbit, with the circle or helix that is nearest."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry.axes import Axis, Detector, Floats
from ctcli.geometry.orbit import Orbit
from ctcli.geometry.table import Table
from ctcli.geometry.views import dot, length

SAME = 0.005  # elements: vectors that lie this close to an orbit's are that orbit's
_UPRIGHT = math.sin(math.radians(5))  # a detector that leans less stands for an upright one
_SWAYING = math.radians(10)  # rays whose rise changes by more than this belong to no helix
_SINGULAR = 1e-9


def refuse_view(bad: Any, cause: str) -> None:
    """Refuse the first view for which `bad` is set, by its number."""
    if bad.any():
        more = f" In all, {bad.sum()} views are like it." * bool(bad.sum() > 1)
        raise InputError(f"view {int(bad.argmax())}, counted from 0, {cause}.{more}")


@np.errstate(all="ignore")
def check_vectors(vectors: Floats, parallel: bool) -> None:
    """Refuse a view that no scanner could take."""
    source, middle, u, v = np.split(vectors, 4, axis=1)
    normal, ray = np.cross(u, v), source if parallel else middle - source
    refuse_view(
        ~(length(normal) > 1e-3 * length(u) * length(v)),
        "has steps to the next column and row that are zero or parallel. Check its numbers",
    )
    where = "rays that have no direction, or run" if parallel else "its source"
    refuse_view(
        ~(np.abs(dot(normal, ray)) > 1e-3 * length(normal) * length(ray)),
        f"has {where} in the detector's plane. Check its numbers",
    )
    # A helix's source looks at the axis, and any other at the grid's middle.
    looks_away = (dot(ray, source) > 0) & (dot(ray[:, :2], source[:, :2]) >= 0)
    refuse_view(
        looks_away & (not parallel),
        "has its detector behind its source, as seen from the grid. Check its numbers",
    )


@np.errstate(all="ignore")
def vectors_of(matrices: Floats, parallel: bool, shape: tuple[int, int]) -> Floats:
    """The vectors of 3 × 4 matrices at any scale, for a detector of (rows, columns).

    A matrix does not say how far away the detector is, so it is put through the grid's middle.
    """
    matrices = matrices.reshape(-1, 3, 4)
    left, last, middle = matrices[..., :3], matrices[..., 3], (np.array(shape[::-1]) - 1) / 2
    if parallel:
        depth = length(left[:, 2]) * max(shape) * length(left[:, 0]) > 1e-6 * last[:, 2] ** 2
        refuse_view(depth, "has a matrix with perspective. Set beam: cone")
        left, last = left / last[:, 2, None, None], last / last[:, 2:]
        left[:, 2] = np.cross(left[:, 0], left[:, 1])
    rows = left / length(left)[..., None]
    refuse_view(
        ~(np.abs(np.linalg.det(np.nan_to_num(rows))) > _SINGULAR),
        "has a singular matrix, which projects from no point. Check its numbers",
    )
    u, v, third = np.moveaxis(np.linalg.inv(left), 2, 0)
    if parallel:
        at = middle - last[:, :2]
        return np.hstack([-third / length(third)[:, None], at[:, :1] * u + at[:, 1:] * v, u, v])
    refuse_view(last[:, 2] == 0, "has its source level with the grid's middle. Check its matrix")
    source = -last[:, :1] * u - last[:, 1:2] * v - last[:, 2:] * third
    steps = np.hstack([middle[0] * u + middle[1] * v + third, u, v]) * last[:, 2:]
    # All views get elements of one width.
    steps *= (length(steps[:, 3:6]).mean() / length(steps[:, 3:6]))[:, None]
    return np.hstack([source, source + steps[:, :3], steps[:, 3:]])


def with_detector_moved(vectors: Floats, width: float) -> Floats:
    """A cone beam's same rays, with the detector at the distance where its elements are so wide."""
    source, zoom = vectors[:, :3], width / length(vectors[:, 6:9]).mean()
    return np.hstack([source, source + zoom * (vectors[:, 3:6] - source), zoom * vectors[:, 6:]])


def with_spacings(vectors: Floats, width: float, height: float) -> Floats:
    """The vectors with steps of these mean lengths, about the same middles."""
    zoom = np.array([width, height]) / length(vectors[:, 6:].reshape(-1, 2, 3)).mean(axis=0)
    return vectors * np.repeat([1, 1, *zoom], 3)


def turning_axis(vectors: Floats, parallel: bool) -> int:
    """The coordinate axis about which the views turn: 0 for x, 1 for y, or in any doubt 2 for z."""
    rays = vectors[:, :3] if parallel else vectors[:, 3:6] - vectors[:, :3]
    rays = rays / length(rays)[:, None]
    spreads, run_along_z = np.std(rays, axis=0), np.abs(rays[:, 2]).mean() > 0.7
    is_another = run_along_z or spreads[2] > 2 * spreads.min() + 0.02
    return int(spreads.argmin()) if is_another else 2


def about_z(vectors: Floats, axis: int) -> Floats:
    """The vectors with their coordinates rotated so that this axis becomes z."""
    return np.roll(vectors.reshape(-1, 4, 3), 2 - axis, axis=2).reshape(-1, 12)


def poses_of(vectors: Floats, detector: Detector) -> Table:
    """The `poses` with which an orbit gives these vectors on this detector."""
    source, middle, u, v = np.split(vectors, 4, axis=1)
    columns, rows = detector.columns, detector.rows
    assert rows
    zero = middle + columns.offset * u + rows.offset * v
    return Table(np.hstack([source, zero, u / columns.spacing, v / rows.spacing]))


def misplacement(vectors: Floats, others: Floats, shape: tuple[int, int], parallel: bool) -> float:
    """The most that two lists of vectors move a source or an element apart, in elements."""
    source, middle, u, v = length((vectors - others).reshape(-1, 4, 3)).T
    element = float(length(vectors[:, 6:].reshape(-1, 3)).min())
    if parallel:
        ours, theirs = (a[:, :3] / length(a[:, :3])[:, None] for a in (vectors, others))
        source = length(np.cross(ours, theirs)) * element * max(shape)
    return float(np.maximum(source, middle + (shape[1] * u + shape[0] * v) / 2).max() / element)


@np.errstate(all="ignore")
def nearest(
    vectors: Floats, parallel: bool, shape: tuple[int, int], curved: bool
) -> tuple[Orbit, Detector]:
    """The circle or helix about the views' turning axis that lies nearest, with its detector."""
    axis = turning_axis(vectors, parallel)
    source, middle, u, v = np.split(about_z(vectors, axis), 4, axis=1)
    width, height = (float(f"{length(step).mean():.9g}") for step in (u, v))
    normal = np.cross(u, v) / length(np.cross(u, v))[:, None]
    toward = source if parallel else -source
    angles = np.unwrap(np.arctan2(-toward[:, 0], toward[:, 1]))
    across = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    level, ray = np.cross([0, 0, 1], across), source if parallel else middle - source
    # The central ray is level if the detector is upright and it meets that, or passes close by.
    slopes = ray[:, 2] / dot(ray, level)
    is_near = np.abs(ray[:, 2]).max() <= 2 * shape[0] * height and not parallel
    slopes *= not (is_near and np.abs(normal[:, 2]).max() < _UPRIGHT)
    slopes = np.nan_to_num(slopes).clip(-1e3, 1e3)
    forward = level + np.outer(slopes, [0, 0, 1])
    forward /= length(forward)[:, None]
    start = 0 * source if parallel else source
    distance = dot(middle - start, normal) / dot(forward, normal)
    met = start + distance[:, None] * forward - middle
    offsets = np.stack([dot(met, step) / dot(step, step) for step in (u, v)], axis=1)

    def typical(values: Floats) -> float:
        return float(f"{np.nan_to_num(np.median(values)):.9g}")

    def tidy(values: Floats) -> float:
        return round(typical(values), 6) + 0.0

    limit = (shape[1] - 1) / 2
    columns = Axis(shape[1], width, float(np.clip(tidy(offsets[:, 0]), -limit, limit)))
    rows = Axis(shape[0], height, float(np.clip(tidy(offsets[:, 1]), -1e6, 1e6)))
    tilt = tidy(np.degrees(np.arctan2(dot(u, np.cross(across, forward)), dot(u, across))))
    detector = Detector(columns, rows, curved, tilt if abs(tilt) <= 45 else 0.0)
    lean = -tidy(np.degrees(np.arctan(slopes)))
    orbit = Orbit(tuple(np.degrees(angles).round(7).tolist()), axis_tilt=lean)
    if parallel:
        return orbit, detector
    run = length(source[:, :2])
    near = typical(np.hypot(run, run * slopes))
    far = typical(distance) if typical(distance) > 0 else typical(length(ray))
    far = near if math.isclose(far, near, rel_tol=1e-5) else far
    heights = source[:, 2] + run * slopes
    is_level = np.abs(heights).max() < SAME * height / 4 or axis != 2
    is_level = is_level or np.ptp(np.arctan(slopes)) > _SWAYING
    orbit = replace(orbit, source_to_center=max(near, 1e-3 * far), source_to_detector=far)
    return replace(orbit, heights=None if is_level else Table(heights.round(7))), detector
