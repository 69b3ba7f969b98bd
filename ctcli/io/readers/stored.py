"""An array as its file stores it, and the images that it stands for."""

from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError
from ctcli.base.settings import validate
from ctcli.base.textfile import Document
from ctcli.geometry import Floats
from ctcli.imaging.volume import Placement, Volume
from ctcli.io.measurement import Stack, Values
from ctcli.io.stacks import permuted


class NoImagesError(InputError):
    """A sound file of several arrays holds no images."""


@dataclass(frozen=True)
class Stored:
    """A stack, with what its header states. Lengths are in mm, and directions in DICOM's LPS."""

    path: Path
    stack: Stack
    spacing: tuple[float, ...] = ()  # between columns, between rows, and perhaps between planes
    origin: Floats | None = None  # the centre of the first voxel
    axes: Floats = field(default_factory=lambda: np.eye(3))  # a direction a row, as in `spacing`
    unit: str | None = None

    @property
    def pitch(self) -> float | None:
        """The side of square pixels. Programs write 1 where they know none, so that is none."""
        across, down = self._lengths()[:2]
        return across if across and across == down != 1 else None

    def panel(self) -> dict[str, Any]:
        """The geometry's keys for projections whose header places them as RTK reads it."""
        (width, height, _), (views, rows, columns) = self._lengths(), self.stack.shape
        if not (width and height) or self.origin is None:
            return {}
        keys: dict[str, Any] = {"detector_spacing": width, "row_spacing": height}
        # Programs that know no origin write zeros, and mean a centred panel.
        off = -self.origin[:2] / [width, height] - (np.array([columns, rows]) - 1) / 2
        is_moved = self.origin[:2].any() and np.abs(off).max() > 0.01
        return keys | ({"shifts": [off.tolist()] * views} if is_moved else {})

    def _lengths(self) -> list[float | None]:
        """The three spacings. Some headers hold float32, and 0.7 should stay 0.7."""
        lengths = map(abs, (*self.spacing, 0, 0, 0)[:3])
        return [float(f"{n:.7g}") if 1e-12 < n < 1e9 else None for n in lengths]

    def volume(self) -> Volume:
        """The images. Where their place is stated, they are turned to lie as DICOM's do."""
        name, stack, (width, height, depth) = str(self.path), self.stack, self._lengths()
        if not (width and height) or self.origin is None:
            size = (height, width) if width and height else None
            return Volume(name, stack.shape, stack.read, size, slice_spacing=depth, unit=self.unit)
        lengths, counts = np.array([width, height, depth or height]), np.array(stack.shape[::-1])
        with np.errstate(all="ignore"):
            axes = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
            if not abs(np.linalg.det(axes)) > 1e-3 or not (abs(self.origin) < 1e9).all():
                raise InputError(
                    f"{name}: its origin and directions describe no grid. Correct its header."
                )
        axes *= np.copysign(1, (*self.spacing, 1)[:3])[:, None]
        order, signs = _turn(axes, counts)
        steps, counts = (axes * lengths[:, None])[order], counts[order]
        first = self.origin + ((signs < 0) * (counts - 1)) @ steps
        limits.check_image(name, *counts[::-1].tolist())
        values = {
            "positions": (first + np.arange(counts[2])[:, None] * signs[2] * steps[2]).tolist(),
            "orientation": (axes[order] * signs[:, None])[:2].ravel().tolist(),
            "thickness": float(lengths[order[2]]),
        }
        placement = validate(Placement, Document(name, values))
        turned = permuted(stack, tuple(2 - axis for axis in order[::-1]))

        def source(index: int) -> Values:
            return turned.read(range(counts[2])[:: signs[2]][index])[:: signs[1], :: signs[0]]

        size = float(lengths[order[1]]), float(lengths[order[0]])
        return Volume(name, turned.shape, source, size, placement, unit=self.unit)


def _turn(axes: Floats, counts: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The stored axes that run across, down and through axial slices, and their signs."""
    nearest = max(permutations(range(3)), key=lambda p: np.abs(axes[list(p)].diagonal()).sum())
    signs = np.where(axes[list(nearest)].diagonal() < 0, -1, 1)
    # A single slice keeps its own plane.
    places = sorted(range(3), key=lambda place: counts[nearest[place]] == 1)
    order, signs = [nearest[place] for place in places], signs[places]
    if np.linalg.det(axes[order] * signs[:, None]) < 0:
        signs[2] *= -1
    return order, signs


def check_shape(path: Path, sizes: list[int]) -> tuple[int, int, int]:
    """A header's sizes, the fastest first, as a stack's shape within the limits."""
    if len(sizes) < 2 or any(size != 1 for size in sizes[3:]):
        raise InputError(
            f"{path}: its size is {' x '.join(map(str, sizes[:8]))}. Save one 2D slice or one 3D "
            "stack, with one value a pixel."
        )
    columns, rows, planes = (*sizes, 1)[:3]
    check = limits.check_image if max(rows, columns) <= limits.IMAGE_SIDE else limits.check_sinogram
    check(path, planes, rows, columns)
    return planes, rows, columns


def rescaled(stack: Stack, slope: float | str | None, intercept: float | str | None) -> Stack:
    """The values that a file's integers stand for."""
    factor, offset = float(1 if slope is None else slope), float(intercept or 0)
    if not (abs(factor) < 1e38 and abs(offset) < 1e38):
        raise ValueError("its slope or its intercept is not finite")
    if (factor, offset) == (1, 0):
        return stack
    return stack.valued(lambda values: values.astype(np.float64) * factor + offset)


def in_space(vectors: Floats) -> Floats:
    """Two or three directions, each of two or three numbers, as three directions in space."""
    axes = np.zeros((3, 3))
    axes[: len(vectors), : vectors.shape[1]] = vectors[:3, :3]
    if not axes[2].any():
        with np.errstate(all="ignore"):
            axes[2] = np.cross(axes[0], axes[1])
    return axes
