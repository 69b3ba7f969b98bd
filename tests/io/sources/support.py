"""Projections from plain ray tracing, and what the tests of self-describing scans share."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from ctcli.base.errors import CtWarning, InputError
from ctcli.io import scanners

BALLS = (((9, 4, 3), 6), ((-7, -8, -4), 4))  # each one's middle and radius, in mm
SHAPE = (20, 32)


def circle(degrees, shift=(0, 0), roll=0.0):
    """ASTRA's vectors for elements of 3 mm, 200 mm from a source that is 100 from the axis."""
    c, s = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    first = np.array(
        [[0, -100, 0], [shift[0], 100, shift[1]], [3 * c, 0, 3 * s], [-3 * s, 0, 3 * c]]
    )
    turns = (
        np.array([[np.cos(t), np.sin(t), 0], [-np.sin(t), np.cos(t), 0], [0, 0, 1]])
        for t in np.radians(degrees)
    )
    return np.array([(first @ turn).ravel() for turn in turns])


def traced(vectors, shape=SHAPE):
    """The balls' line integrals, at 0.05 per mm."""
    source, middle, u, v = (part[:, None, None] for part in np.split(vectors, 4, axis=1))
    row, column = (np.indices(shape)[axis, ..., None] - (shape[axis] - 1) / 2 for axis in (0, 1))
    rays = middle + column * u + row * v - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    missed = ((np.cross(at - source, rays) ** 2).sum(-1) for at, _ in BALLS)
    return sum(0.1 * np.sqrt((r**2 - d).clip(0)) for d, (_, r) in zip(missed, BALLS, strict=True))


def counts(integrals):
    return np.round(4000 * np.exp(-integrals)).astype(np.uint16)


def opened(path, fields=(), has_geometry=False):
    """The measurement, its frames, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", CtWarning)
        found = scanners.read(scanners.find(Path(path), has_geometry), fields, has_geometry)
    return found, np.array(list(found.data)), " ".join(str(warning.message) for warning in said)


def fuzz(file, source=None, rounds=150, reach=None, alphabet=range(256)):
    """Cut a file short or change a few of its bytes. Only an InputError may come of it."""
    random, whole, source = np.random.default_rng(0), Path(file).read_bytes(), Path(source or file)
    for _ in range(rounds):
        data = bytearray(whole)
        for at in random.integers(min(reach or len(data), len(data)), size=random.integers(1, 5)):
            data[at] = random.choice(list(alphabet))
        Path(file).write_bytes(
            data[: random.integers(len(data))] if random.random() < 0.2 else data
        )
        with suppress(InputError):
            if found := scanners.find(source):
                scanners.describe(found).facts()
                assert "encountered" not in opened(found)[2]  # as NumPy's warnings say
