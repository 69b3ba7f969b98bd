"""Scans on other orbits, and exact answers from where their sources and elements are.

The places are worked out here from the words of the manual, and not by ctcli.
"""

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from ctcli import Geometry
from tests.cone import YAML, cone


def by_hand(g):
    """The sources, or the rays' directions, and the elements of a geometry's own keys."""
    angles = g.view_angles()
    shifts = np.zeros((g.views, 2)) if g.shifts is None else np.array(g.shifts)
    u = np.arange(g.detector_count) - (g.detector_count - 1) / 2 - g.detector_offset
    v = np.arange(g.detector_rows) - (g.detector_rows - 1) / 2 - g.row_offset
    u = (u - shifts[:, :1]) * g.detector_spacing
    v = (v[:, None, None] - shifts[:, 1:]) * g.row_spacing
    near, far = (g.source_to_center, g.source_to_detector) if g.is_cone else (0, 0)
    u, sag = (
        (far * np.sin(u / far), far * (np.cos(u / far) - 1)) if g.detector == "curved" else (u, 0)
    )
    panel = np.stack(np.broadcast_arrays(u, sag, v), axis=-1)
    posed = Rotation.from_euler("yz", [-g.detector_tilt, g.detector_slant], degrees=True)
    panel = panel @ posed.as_matrix().T + [0, far - near, 0]
    source = np.tile([0.0, -near, 0] if g.is_cone else [0.0, 1, 0], (g.views, 1))
    if g.spot_shifts is not None:
        source += np.resize(np.array(g.spot_shifts), (g.views, 3))[:, [0, 2, 1]] * [1, -1, 1]
    leaning = np.stack([0 * angles - g.axis_tilt, angles], axis=1)
    turns = Rotation.from_euler("xz", leaning, degrees=True).as_matrix()
    heights = g.feed * np.sign(g.arc) * (angles - (angles[0] + angles[-1]) / 2) / 360
    lift = np.outer(heights if g.heights is None else np.array(g.heights), [0, 0, 1])
    source = np.einsum("vij,vj->vi", turns, source) + lift
    return source[:, None], np.einsum("vij,rvcj->rvci", turns, panel) + lift[:, None]


def by_vectors(vectors, rows, columns):
    source, middle, u, v = np.reshape(vectors, (-1, 4, 1, 3)).transpose(1, 0, 2, 3)
    across = (np.arange(columns) - (columns - 1) / 2)[:, None]
    up = (np.arange(rows) - (rows - 1) / 2)[:, None, None, None]
    return source, middle + across * u + up * v


def through(bodies, starts, rays):
    """The line integrals through ellipsoids."""
    rays, total = rays / np.linalg.norm(rays, axis=-1, keepdims=True), 0
    for value, axes, center in bodies:
        p, d = (starts - center) / axes, rays / axes
        square = (p * d).sum(-1) ** 2 - (d * d).sum(-1) * ((p * p).sum(-1) - 1)
        total = total + value * 2 * np.sqrt(square.clip(min=0)) / (d * d).sum(-1)
    return torch.tensor(total, dtype=torch.float32)


def exact(bodies, g, vectors=None):
    """A geometry's line integrals, by its keys or by the vectors that it was made from."""
    rows, columns = g.detector_rows, g.detector_count
    source, elements = by_hand(g) if vectors is None else by_vectors(vectors, rows, columns)
    return through(bodies, elements, elements - source if g.is_cone else source)


def random_vectors(count, seed=0, near=(200, 300), spacing=2.5, parallel=False):
    """Views from all directions, each with a panel that is turned and off centre."""
    random, found = np.random.default_rng(seed), []
    for turn in Rotation.random(count, random).as_matrix():
        distance, wobble = random.uniform(*near), Rotation.from_rotvec(random.normal(0, 0.1, 3))
        u, _, v = wobble.as_matrix() * spacing
        source = [0, 1, 0] if parallel else [0, -distance, 0]
        found.append(np.stack([source, random.normal([0, distance, 0], 3), u, v]) @ turn.T)
    return np.reshape(found, (count, 12))


def free(vectors, key="vectors", **changes):
    keys = {"beam": "cone", "detector_count": 72, "detector_rows": 52, "image_size": 48}
    return Geometry(**keys | {"pixel_size": 2, "slice_count": 40, key: vectors} | changes)


def matrices_of(vectors, rows, columns, seed=0):
    """Each view's matrix, at a random scale of either sign."""
    source, middle, u, v = np.reshape(vectors, (-1, 4, 3)).transpose(1, 0, 2)
    first = middle - (columns - 1) / 2 * u - (rows - 1) / 2 * v
    left = np.linalg.inv(np.stack([u, v, first - source], axis=2))
    scales = np.random.default_rng(seed).normal(0, 50, (len(left), 1, 1))
    return scales * np.concatenate([left, -left @ source[..., None]], axis=2)


def helix(pitch=1.0, turn=24, turns=4, **changes):
    """Its beam is 24 mm high at the axis."""
    keys = {"detector": "curved", "detector_rows": 12, "feed": 24 * pitch}
    return cone(**keys | {"views": turn * turns, "arc": 360 * turns} | changes)


def parallel(**changes):
    keys = dict(line.split(": ") for line in YAML.splitlines())
    keys |= {"beam": "parallel", "detector_spacing": 2, "row_spacing": 2}
    return Geometry(
        **keys | {"source_to_center": None, "source_to_detector": None, "arc": 180} | changes
    )
