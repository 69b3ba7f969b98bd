"""Placing metal implants in a slice or a volume: rods of the size of screws and hip stems."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from ctcli.imaging.volume import Array

DIAMETERS, _LENGTHS = (6.0, 20.0), (30.0, 90.0)  # mm
_WIDEST = 0.08  # of the image's width, for a small sample
_BODY, _BONE = 0.5, 1.25  # times the median of what is not air
_COVER = 3.0  # mm of tissue, at least, between an implant and the air or another implant


def place(attenuation: Array, spacing: tuple[float, ...], count: int, random: Generator) -> Array:
    """The share of each voxel that is metal. Implants lie in the body, and in bone where they can.

    A slice cuts each rod as an ellipse. An image that has no room gets fewer, and air gets none.
    """
    volume = attenuation.reshape(-1, *attenuation.shape[-2:])
    metal, plane = np.zeros(volume.shape, np.float32), spacing[-2:]
    solid = volume[volume > 0.1 * np.percentile(volume, 99)]
    if not solid.size:
        return metal.reshape(attenuation.shape)
    tissue = float(np.median(solid))
    zoom = min(1.0, _WIDEST * max(np.multiply(volume.shape[1:], plane)) / DIAMETERS[1])
    # All rods pass through one slice, where their streaks then meet.
    level = int(
        np.abs(volume)
        .sum(axis=(1, 2))
        .cumsum()
        .searchsorted(volume.sum() * random.uniform(0.35, 0.65))
    )
    image = ndimage.uniform_filter(volume[min(level, len(volume) - 1)], 3)
    room = ndimage.distance_transform_edt(np.pad(image > _BODY * tissue, 1), plane)[1:-1, 1:-1]
    z, y, x = np.ogrid[: len(volume), : volume.shape[1], : volume.shape[2]]
    height = (z - level) * spacing[0] * (len(volume) > 1)
    for _ in range(count):
        radius = min(zoom * random.uniform(*DIAMETERS) / 2, room.max() - zoom * _COVER)
        if radius < min(plane) / 2:
            break
        chances = (room >= radius + zoom * _COVER) * np.where(image > _BONE * tissue, 30.0, 1.0)
        row, column = np.unravel_index(
            random.choice(room.size, p=(chances / chances.sum()).ravel()), room.shape
        )
        lean, turn = random.uniform(0, 0.7), random.uniform(0, 2 * np.pi)
        axis = np.array([np.cos(lean), np.sin(lean) * np.sin(turn), np.sin(lean) * np.cos(turn)])
        away = height, (y - row) * plane[0], (x - column) * plane[1]
        away = tuple(part.astype(np.float32) for part in away)
        half = zoom * random.uniform(*_LENGTHS) / 2
        along = sum(float(a) * part for a, part in zip(axis, away, strict=True))
        nearest = np.clip(along, -half, half)
        distance = np.sqrt(
            sum((p - float(a) * nearest) ** 2 for a, p in zip(axis, away, strict=True))
        )
        metal = np.maximum(
            metal, ((radius - distance) / min(plane) + 0.5).clip(0, 1), dtype=np.float32
        )
        room = np.minimum(room, distance[min(level, len(volume) - 1)] - radius)
    return metal.reshape(attenuation.shape)
