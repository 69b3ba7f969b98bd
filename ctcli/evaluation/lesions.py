"""Whether a method erases a small lesion, or invents one. Images are (rows, columns) in HU."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from ctcli.base.rows import Row
from ctcli.imaging.volume import Array

DIAMETERS = (4.0, 12.0)  # mm
CONTRASTS = (20.0, 100.0)  # HU, brighter or darker
A_SLICE = 6
SOFT_TISSUE = (-20.0, 200.0)
_SPOT_DIAMETERS = (4.0, 8.0, 12.0)
_MARGIN = 3.0  # mm of soft tissue around a lesion
_APART = 30.0  # mm

Spacing = tuple[float, float]


@dataclass(frozen=True)
class Lesion:
    """A disc, with its diameter in mm and its contrast in HU."""

    row: int
    column: int
    diameter: float
    contrast: float

    def mask(self, shape: tuple[int, ...], spacing: Spacing) -> Array:
        y, x = np.ogrid[: shape[0], : shape[1]]
        distance = np.hypot((y - self.row) * spacing[0], (x - self.column) * spacing[1])
        return _disc(distance, self.diameter, spacing)


def _disc(distance: NDArray[np.floating], diameter: float, spacing: Spacing) -> Array:
    return ((diameter / 2 - distance) / min(spacing) + 0.5).clip(0, 1).astype(np.float32)


def _depth_in_soft_tissue(reference: Array, spacing: Spacing) -> NDArray[np.float64]:
    smooth = ndimage.gaussian_filter(reference, [1.5 / step for step in spacing])
    soft = np.pad((smooth > SOFT_TISSUE[0]) & (smooth < SOFT_TISSUE[1]), 1)
    return ndimage.distance_transform_edt(soft, spacing)[1:-1, 1:-1]


def plan(reference: Array, spacing: Spacing, random: np.random.Generator) -> list[Lesion]:
    """Choose up to six random lesions, as far as the slice has room for them."""
    room, lesions = _depth_in_soft_tissue(reference, spacing), []
    y, x = np.ogrid[: room.shape[0], : room.shape[1]]
    for _ in range(A_SLICE):
        diameter = random.uniform(*DIAMETERS)
        contrast = random.uniform(*CONTRASTS) * random.choice([-1, 1])
        places = np.argwhere(room >= diameter / 2 + _MARGIN)
        if len(places):
            row, column = places[random.integers(len(places))].tolist()
            lesions.append(Lesion(row, column, diameter, float(contrast)))
            room[np.hypot((y - row) * spacing[0], (x - column) * spacing[1]) < _APART] = 0
    return lesions


def insert(reference: Array, lesions: list[Lesion], spacing: Spacing) -> Array:
    """The image with the lesions added."""
    added = sum(lesion.contrast * lesion.mask(reference.shape, spacing) for lesion in lesions)
    return (reference + added).astype(np.float32)


def recovered(
    with_lesions: Array, without: Array, lesions: list[Lesion], spacing: Spacing
) -> list[float]:
    """The share of each lesion's contrast by which the two reconstructions differ."""
    masks = [lesion.mask(without.shape, spacing) for lesion in lesions]
    change = with_lesions - without
    return [
        float((change * m).sum() / (lesion.contrast * (m * m).sum()))
        for lesion, m in zip(lesions, masks, strict=True)
    ]


def summary(shares: list[float]) -> Row:
    """The scores of some lesions, from the share of each one's contrast that came back."""
    return {
        "lesions": len(shares),
        "lesion_contrast": float(np.mean(shares)) if shares else np.nan,
        "lesions_kept": float(np.mean(np.array(shares) >= 0.5)) if shares else np.nan,
    }


def false_spots(image: Array, reference: Array, spacing: Spacing) -> int:
    """Places in soft tissue where a disc stands out from its surroundings in the image alone.

    It must stand out by the faintest lesion's contrast, and by that much more than in the
    reference, where it stands out by less than half of it.
    """
    room, found = _depth_in_soft_tissue(reference, spacing), np.zeros(reference.shape)
    for diameter in _SPOT_DIAMETERS:
        reach = [int(np.ceil((diameter / 2 + _MARGIN) / step)) + 1 for step in spacing]
        y, x = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
        distance = np.hypot(y * spacing[0], x * spacing[1])
        disc = _disc(distance, diameter, spacing)
        ring = _disc(distance, diameter + 2 * _MARGIN, spacing) - disc
        if ring.sum() > 0:
            kernel = disc / disc.sum() - ring / ring.sum()
            seen, true = (signal.fftconvolve(i, kernel, "same") for i in (image, reference))
            invented = np.minimum(abs(seen), abs(seen - true)) >= CONTRASTS[0]
            invented &= (abs(true) < CONTRASTS[0] / 2) & (room >= diameter / 2 + _MARGIN)
            found = np.maximum(found, abs(seen - true) * invented)
    # Peaks are counted and not patches, because streaks would merge into one patch.
    nearby = ndimage.maximum_filter(found, [2 * round(DIAMETERS[0] / step) + 1 for step in spacing])
    return int(np.count_nonzero((found > 0) & (found == nearby)))
