"""Turns and mirror images of the pixel grid that map a scan's rays onto themselves.

Projecting a turned image along one ray is projecting the image along the turned ray. So where a
scan has such symmetries, one slice can fill a vector's lanes with its own turned copies, and only
one ray of each family needs walking.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats, Geometry

Indices = NDArray[np.int64]

_TICKS = 10**6  # per degree; an error of one tick moves a ray by under 1e-4 pixels


@dataclass(frozen=True)
class Symmetry:
    """A turned copy, whose pixel (i, j) is the flat image's `origin + i * down + j * right`."""

    origin: int
    down: int
    right: int
    rays: Indices  # the copy along ray r gives the image along ray rays[r]


def identity(geometry: Geometry) -> Symmetry:
    """The symmetry that changes nothing."""
    return Symmetry(0, geometry.image_size[1], 1, np.arange(np.prod(geometry.sinogram_shape)))


def symmetries(geometry: Geometry) -> list[Symmetry]:
    """Every symmetry of a scan, with the identity first."""
    rows, columns = geometry.image_size
    square = rows == columns and geometry.pixel_size[0] == geometry.pixel_size[1]
    found = [identity(geometry)]
    for mirrored in (False, True):
        for quarters in range(0, 4, 1 if square else 2):
            rays = _mapped_rays(geometry, mirrored, quarters) if mirrored or quarters else None
            if rays is not None:
                origin, below, right = (
                    _source_pixel(rows, columns, mirrored, quarters, *pixel)
                    for pixel in ((0, 0), (1, 0), (0, 1))
                )
                found.append(Symmetry(origin, below - origin, right - origin, rays))
    return found


def families(maps: Indices, rank: Indices) -> tuple[Indices, Indices]:
    """The lowest-ranked member of each family, and what each map makes of it, or -1 for a repeat.

    `maps` is (symmetries, members) with the identity first. Where repeated angles keep the maps
    from being one to one, only the identity is used.
    """
    leaders = np.flatnonzero(rank[maps].min(axis=0) == rank)
    targets = maps[:, leaders]
    for copy in range(1, len(maps)):  # whatever lies on a mirror's axis is its own image
        targets[copy, (targets[:copy] == targets[copy]).any(axis=0)] = -1
    counts = np.bincount(targets[targets >= 0], minlength=len(rank))
    if len(maps) not in (1, 2, 4, 8) or (counts != 1).any():
        return families(maps[:1], rank)
    return leaders, targets


def lane_strides(copies: Indices, slices: int, pixels: int) -> Indices:
    """The strides (origin, down, right) of each lane, ordered by copy and then by slice."""
    strides = np.repeat(copies, slices, axis=0)
    strides[:, 0] += np.tile(np.arange(slices) * pixels, len(copies))
    return strides


def _source_pixel(rows: int, columns: int, mirrored: bool, quarters: int, i: int, j: int) -> int:
    x, y = j - (columns - 1) / 2, (rows - 1) / 2 - i
    point = complex(-x if mirrored else x, y) * 1j**quarters
    return round((rows - 1) / 2 - point.imag) * columns + round(point.real + (columns - 1) / 2)


def _mapped_rays(geometry: Geometry, mirrored: bool, quarters: int) -> Indices | None:
    angles, count = geometry.view_angles(), geometry.detector_count
    wanted = (-angles if mirrored else angles) + 90 * quarters
    views = _look_up(angles, wanted)
    reverse = np.full(len(angles), mirrored)
    if geometry.beam == "parallel":  # the opposite view holds the same rays, back to front
        reverse ^= views < 0
        views = np.where(views < 0, _look_up(angles, wanted + 180), views)
    if (views < 0).any() or (reverse.any() and geometry.detector_offset != 0):
        return None
    elements = np.arange(count)
    return (views[:, None] * count + np.where(reverse[:, None], elements[::-1], elements)).ravel()


def _look_up(angles: Floats, wanted: Floats) -> Indices:
    have, want = (np.round(a * _TICKS).astype(np.int64) % (360 * _TICKS) for a in (angles, wanted))
    order = np.argsort(have)
    nearest = order[np.searchsorted(have[order], want).clip(max=len(have) - 1)]
    return np.where(have[nearest] == want, nearest, -1)
