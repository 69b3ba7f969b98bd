"""Small cone beams, and exact answers for them."""

import numpy as np
import torch

from ctcli import Geometry

# (attenuation, half axes in mm, centre in mm), both as (x, y, z)
BODIES = [
    (0.02, (42, 34, 30), (3, -2, 1)),
    (0.012, (12, 8, 10), (-16, 9, 12)),
    (-0.012, (6, 12, 8), (18, -6, -11)),
]
YAML = """\
beam: cone
detector_count: 72
detector_rows: 52
detector_spacing: 4
source_to_center: 250
source_to_detector: 500
views: 24
image_size: 48
pixel_size: 2
slice_count: 40
"""


def cone(**changes):
    keys = dict(line.split(": ") for line in YAML.splitlines())
    return Geometry(**keys | changes)


def solid(bodies, g, samples=3):
    sizes = (g.slice_spacing, *g.pixel_size)
    z, y, x = np.ix_(
        *(
            ((np.arange(n * samples) + 0.5) / samples - n / 2) * size
            for n, size in zip(g.image_shape, sizes, strict=True)
        )
    )
    volume = sum(
        value * (((x - x0) / a) ** 2 + ((-y - y0) / b) ** 2 + ((z - z0) / c) ** 2 <= 1)
        for value, (a, b, c), (x0, y0, z0) in bodies
    )
    return torch.nn.functional.avg_pool3d(torch.tensor(volume, dtype=torch.float32)[None], samples)[
        0
    ]


def chords(bodies, g):
    """Through ellipsoids, from the places of the source and of each element."""
    t, tilt = np.radians(g.view_angles())[:, None], np.radians(g.detector_tilt)
    u = (
        np.arange(g.detector_count) - (g.detector_count - 1) / 2 - g.detector_offset
    ) * g.detector_spacing
    v = (
        np.arange(g.detector_rows)[:, None, None] - (g.detector_rows - 1) / 2 - g.row_offset
    ) * g.row_spacing
    u, v = u * np.cos(tilt) - v * np.sin(tilt), u * np.sin(tilt) + v * np.cos(tilt)
    source = np.stack([np.sin(t), -np.cos(t), 0 * t], axis=-1) * g.source_to_center
    far = g.source_to_detector
    ray = np.stack(
        np.broadcast_arrays(u * np.cos(t) - far * np.sin(t), u * np.sin(t) + far * np.cos(t), v),
        axis=-1,
    )
    ray, total = ray / np.linalg.norm(ray, axis=-1, keepdims=True), 0
    for value, axes, center in bodies:
        p, d = (source - center) / axes, ray / axes
        square = (p * d).sum(-1) ** 2 - (d * d).sum(-1) * ((p * p).sum(-1) - 1)
        total = total + value * 2 * np.sqrt(square.clip(min=0)) / (d * d).sum(-1)
    return torch.tensor(total, dtype=torch.float32)


def measured(bodies=BODIES, g=None, photons=1e6):
    """Four rays an element, with photon noise."""
    g = g or cone()
    shifts = [(a, b) for a in (-0.25, 0.25) for b in (-0.25, 0.25)]
    moved = (
        g.replace(detector_offset=g.detector_offset + a, row_offset=g.row_offset + b)
        for a, b in shifts
    )
    y = np.mean([chords(bodies, each).numpy() for each in moved], axis=0)
    return np.log(photons / np.random.default_rng(0).poisson(photons * np.exp(-y))).astype(
        np.float32
    )
