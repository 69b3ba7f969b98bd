"""The XML geometry files of RTK, the Reconstruction Toolkit."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import scipy

from ctcli.base.errors import InputError
from ctcli.base.textfile import read_text

_ROOT = "RTKThreeDCircularGeometry"
_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
_SOURCE = ("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance")
_DETECTOR = ("ProjectionOffsetX", "ProjectionOffsetY", "SourceToDetectorDistance")
_RADIUS = "RadiusCylindricalDetector"
_NAMES = (*_ANGLES, *_SOURCE, *_DETECTOR, _RADIUS)
_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # RTK's gantry turns about y


def read_rtk(path: Path) -> dict[str, Any]:
    """The file's views as a geometry's keys. It has no elements, so the steps are 1 mm long."""
    angles, source, detector, radius = np.split(_parameters(path), [3, 6, 9], axis=1)
    distance = detector[:, 2:].copy()
    detector[:, 2] = source[:, 2] - distance[:, 0]
    keys: dict[str, Any] = {"beam": "cone" if distance.any() else "parallel"}
    if distance.any() and not distance.all():
        raise InputError(f"{path}: only some views have a SourceToDetectorDistance. Correct it.")
    if radius.any():
        if not np.allclose(radius, distance, rtol=1e-4) or source[:, 0].any():
            raise InputError(
                f"{path}: its cylindrical detector is not centred on the source, as ctcli's must "
                f"be. {_RADIUS} is {radius.max():g}, and the source is {distance.mean():g} away."
            )
        keys["detector"] = "curved"
    if not distance.any():
        source = np.broadcast_to([0.0, 0.0, -1.0], source.shape)
    steps = np.broadcast_to(np.eye(3)[:2], (len(source), 2, 3))
    turns = scipy.spatial.transform.Rotation.from_euler("yxz", -angles, degrees=True).as_matrix()
    vectors = np.concatenate([source[:, None], detector[:, None], steps], axis=1) @ turns
    return keys | {"vectors": (vectors @ _TO_OURS.T).reshape(-1, 12).tolist()}


def _parameters(path: Path) -> np.ndarray:
    """Each projection's values for `_NAMES`. A value holds until the file gives another."""
    text = read_text(path)
    try:
        if "<!ENTITY" in text:
            raise ElementTree.ParseError("it defines entities")
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML ({error}).") from None
    if root.tag != _ROOT:
        raise InputError(f"{path}: it is no geometry of RTK's, which starts with <{_ROOT}>.")
    values = dict.fromkeys(_NAMES, 0.0)
    rows: list[list[float]] = []
    for element in root:
        for item in element if element.tag == "Projection" else [element]:
            if (name := {"Angle": "GantryAngle"}.get(item.tag, item.tag)) in values:
                values[name] = _number(path, item, len(rows))
        rows += [list(values.values())] * (element.tag == "Projection")
    if not rows:
        raise InputError(f"{path}: it lists no <Projection>.")
    return np.array(rows)


def _number(path: Path, item: ElementTree.Element, view: int) -> float:
    try:
        if np.isfinite(value := float(item.text or "")):
            return value
    except ValueError:
        pass
    raise InputError(f"{path}: the {item.tag} of view {view}, counted from 0, is not a number.")
