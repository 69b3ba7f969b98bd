"""Independent answers that tests compare with."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from ctcli import Geometry
from ctcli.base import progress

COMMAND = [sys.executable, "-m", "ctcli"]

# (attenuation, half axes in mm, centre in mm, tilt in degrees)
ELLIPSES = [(0.02, 100, 80, 5, -8, 20), (0.01, 30, 15, -35, 20, -40), (-0.012, 12, 25, 40, -10, 10)]
WATER_DISC = [(0.02, 100, 100, 0, 0, 0)]


@contextmanager
def says(text):
    """Expect a note, which is no warning, with this text in it."""
    notes = []
    with progress.addressing(say=notes.append):
        yield
    assert any(text in note for note in notes), notes


def small(**changes):
    values = {"image_size": 128, "pixel_size": 2.0, "detector_count": 192, "detector_spacing": 3.6}
    if changes.get("beam") == "parallel":
        values |= {"detector_spacing": 2.0, "arc": 180}
    return Geometry.load("clinical", **values | changes)


def draw(ellipses, g, samples=4):
    (rows, columns), (height, width) = g.image_size, g.pixel_size
    y = -((np.arange(rows * samples) + 0.5) / samples - rows / 2)[:, None] * height
    x = ((np.arange(columns * samples) + 0.5) / samples - columns / 2) * width
    image = np.zeros((len(y), len(x)))
    for value, a, b, x0, y0, tilt in ellipses:
        local = ((x - x0) + 1j * (y - y0)) * np.exp(-1j * np.radians(tilt))
        image += value * ((local.real / a) ** 2 + (local.imag / b) ** 2 <= 1)
    return torch.tensor(
        image.reshape(rows, samples, columns, samples).mean((1, 3)), dtype=torch.float32
    )


def analytic(ellipses, g):
    """Chords through ellipses, from source and element positions worked out here in
    complex numbers.
    """
    turn = np.exp(1j * np.radians(g.view_angles()))[:, None]
    along = (
        np.arange(g.detector_count) - (g.detector_count - 1) / 2 - g.detector_offset
    ) * g.detector_spacing
    if g.beam == "parallel":
        point, direction = along * turn, 1j * turn
    else:
        point, reach = -1j * g.source_to_center * turn, g.source_to_detector
        direction = turn * (
            1j * np.exp(-1j * along / reach) if g.detector == "curved" else along + 1j * reach
        )
    direction, total = direction / abs(direction), 0
    for value, a, b, x0, y0, tilt in ellipses:
        p, d = (z * np.exp(-1j * np.radians(tilt)) for z in (point - x0 - 1j * y0, direction))
        p, d = p.real / a + 1j * p.imag / b, d.real / a + 1j * d.imag / b
        square = (p.conj() * d).real ** 2 - abs(d) ** 2 * (abs(p) ** 2 - 1)
        total = total + value * 2 * np.sqrt(square.clip(min=0)) / abs(d) ** 2
    return torch.tensor(total, dtype=torch.float32)


def distance(a, b):
    a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def psnr(image, reference):
    image, reference = np.asarray(image, np.float64), np.asarray(reference, np.float64)
    return 10 * np.log10(np.ptp(reference) ** 2 / np.mean((image - reference) ** 2))


def tool(name, *arguments):
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run(
        [name, *map(str, arguments)], capture_output=True, text=True, errors="replace", timeout=120
    )
    return done.stdout + done.stderr
