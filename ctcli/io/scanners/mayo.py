"""A clinical scan in the Mayo Clinic's DICOM-CT-PD, as a helix in the patient's axes.

The format's x runs to the patient's right and its y to the front, and its angle φ starts at 12
o'clock. ctcli's columns run to the patient's left, so its angle is 180° − φ.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry import Floats, Table
from ctcli.geometry.orbit import helix_heights
from ctcli.imaging.units import WATER
from ctcli.io.dicom.ct_pd import Scanner, View, read_views
from ctcli.io.folders import walk
from ctcli.io.measurement import Corrected, Stack
from ctcli.io.scanners.source import Source

_SHAPES = {"CYLINDRICAL": "curved", "FLAT": "flat"}
_WIDEST_SHIFT = 0.01  # radians: a focal spot flies by far less, and by far more in mm
_EVEN = 0.03  # rays' spacings, within which even steps stand for the views' own angles and heights
_WATER = (0.01, 0.05)  # per mm, at any energy that a scanner uses
_IMAGE_SIZE = 512
_UNKNOWN_MAKER = (
    "it names neither Siemens nor GE, so its central element is read as Siemens states it. If the "
    "image is blurred, try --center auto."
)


def describe(path: Path, fields: tuple[Path, ...] = ()) -> Source:
    """Describe a folder of views, or one of its files."""
    views = read_views(path, walk(path) if path.is_dir() else [path])
    scanner, cautions = views[0].scanner, list[str]()
    if scanner.shape not in _SHAPES or not scanner.is_logarithm:
        cause = f"its detector is {scanner.shape[:20] or 'of no stated shape'}"
        cause = cause if scanner.is_logarithm else "its values are no logarithms (LogFlag is NO)"
        raise InputError(
            f"{path}: {cause}. ctcli reads line integrals from a CYLINDRICAL or FLAT detector."
        )
    water = scanner.water or 0
    if not _WATER[0] < water < _WATER[1]:
        stated = f"{water:g} per mm as the" if water else "no"
        cautions.append(f"it states {stated} attenuation of water, so HU are relative to {WATER}.")
        water = WATER
    if missing := (views[-1].number or 0) - (views[0].number or 0) + 1 - len(views):
        cautions.append(f"between its first view and its last, it lacks {missing}.")
    # Whether z runs toward the head is known only from other readers.
    upward = 1 if _is_ge(scanner) or scanner.body_part in ("HEAD", "BRAIN") else -1
    heights = upward * np.array([view.height for view in views])
    middle = float(heights[0] + heights[-1]) / 2
    keys = _detector(scanner, upward) | _orbit(views, heights - middle)
    keys |= _focal_spots(path, views, upward, cautions)
    shape = len(views), scanner.rows, scanner.columns
    has_photons = all(view.has_photons for view in views) and bool(views[0].photons().min() > 0)
    identity = [(view.instance, view.angle, view.height, view.rescale) for view in views]
    digest = hashlib.sha256(repr(identity).encode() + views[len(views) // 2].values().tobytes())
    photons = (lambda view: views[view].photons()) if has_photons else None
    return Source(
        path,
        f"DICOM-CT-PD {scanner.generation or ''}".strip(),
        keys,
        Stack(shape, lambda view: views[view].values()[::-upward], dtype=np.dtype(np.float32)),
        False,
        cautions=tuple(cautions),
        remark="" if _is_ge(scanner) or "SIEMENS" in scanner.maker else _UNKNOWN_MAKER,
        corrected=Corrected(water, middle, digest.hexdigest(), photons),
    )


def _is_ge(scanner: Scanner) -> bool:
    return scanner.maker.replace("_", " ").split()[:1] in (["GE"], ["GEMS"], ["GENERAL"])


def _detector(scanner: Scanner, upward: int) -> dict[str, Any]:
    """The first row lies at the highest z of the format. GE counts its centre from the far end."""
    column, row = scanner.centre
    column = scanner.columns - column if _is_ge(scanner) else column
    return {
        "beam": "cone",
        "detector": _SHAPES[scanner.shape],
        "detector_count": scanner.columns,
        "detector_rows": scanner.rows,
        "detector_spacing": scanner.spacing,
        "row_spacing": scanner.row_spacing,
        "detector_offset": column - (scanner.columns + 1) / 2,
        "row_offset": -upward * (row - (scanner.rows + 1) / 2) + 0.0,
        "source_to_center": scanner.radius,
        "source_to_detector": scanner.distance,
        "image_size": min(_IMAGE_SIZE, scanner.columns),
    }


def _orbit(views: list[View], heights: Floats) -> dict[str, Any]:
    """Each view's angle and height, or the even steps that give the same and take no room."""
    scanner, count = views[0].scanner, len(views)
    angles = 180 - np.degrees(np.unwrap([view.angle for view in views]))
    even, turned = np.linspace(angles[0], angles[-1], count), abs(angles[-1] - angles[0])
    keys: dict[str, Any] = {"angles": angles.round(5).tolist()}
    if turned and np.radians(np.abs(angles - even).max()) * scanner.columns / 2 < _EVEN:
        arc = float(angles[-1] - angles[0]) * count / (count - 1)
        keys = {"views": count, "arc": round(arc, 5), "start_angle": round(float(angles[0]), 5)}
    near = _EVEN * scanner.row_spacing * scanner.radius / scanner.distance
    if np.ptp(heights) < near:
        return keys
    feed = round(float(heights[-1] - heights[0]) * 360 / max(turned, 1), 6)
    is_steady = np.abs(helix_heights(angles, feed) - heights).max() < near
    return keys | ({"feed": feed} if is_steady else {"heights": heights.round(4).tolist()})


def _focal_spots(path: Path, views: list[View], upward: int, cautions: list[str]) -> dict[str, Any]:
    """The generations keep the spot's angle and its height in each other's tags."""
    scanner = views[0].scanner
    angle, height, outward = np.array([view.shifts for view in views]).T
    angle, height = (height, angle) if scanner.generation == 2016 else (angle, height)
    if np.abs(angle).max() >= _WIDEST_SHIFT:
        if np.abs(height).max() >= _WIDEST_SHIFT:
            raise InputError(
                f"{path}: neither (7033,100B) nor (7033,100C) can be the focal spot's shift in "
                f"radians, because both exceed {_WIDEST_SHIFT}. Check the program that wrote it."
            )
        angle, height = height, angle
        cautions += ["its tags for the focal spot's angle and height are swapped back."] * bool(
            scanner.generation
        )
    radius = scanner.radius + outward
    shifts = [-radius * np.sin(angle), upward * height, radius * np.cos(angle) - scanner.radius]
    table = Table(np.round(np.transpose(shifts), 3))
    return {"spot_shifts": table.period().tolist()} if table.values.any() else {}
