"""Small scans with no JSON, as a scanner would hand them over."""

import numpy as np

from ctcli import Geometry
from tests.support import analytic

PARTS = [(0.02, 80, 65, 5, -8, 20), (0.01, 25, 12, -30, 15, -40), (-0.012, 10, 20, 35, -10, 10)]
FLAGS = "--units mu --detector-spacing 2 --force"


def parallel(**changes):
    keys = {"detector_count": 128, "detector_spacing": 2.0, "views": 90, "image_size": 128}
    return Geometry(beam="parallel", **keys | {"pixel_size": 2.0} | changes)


def measure(ellipses=PARTS, geometry=None, photons=1e5, seed=0):
    """Exact chords, three rays an element, with photon noise."""
    g = geometry or parallel()
    shifts = (g.replace(detector_offset=g.detector_offset + s) for s in (-1 / 3, 0, 1 / 3))
    y = np.mean([analytic(ellipses, shifted).numpy() for shifted in shifts], axis=0)
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-y))
    return np.log(photons / counts).astype(np.float32)


def solved(ctcli, y, flags="--model fbp"):
    """The image and the verdict's row."""
    np.save("y.npy", y)
    (row,) = ctcli("reconstruct y.npy x.npy --json", FLAGS, flags).json()
    return np.load("x.npy")[0], row
