"""The upright circle that lies closest to a list of ASTRA's cone-beam vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctcli.geometry import Floats
from ctcli.io.measurement import Values
from ctcli.io.scanners import orbit
from ctcli.io.scanners.source import spacings

# A circle that misplaces a ray by this many elements gets a caution, and then a refusal.
_NOTICED, _REFUSED = 0.5, 2.0
_MOST_ASKEW = np.sin(np.radians(2))  # past this, a panel is refused however few elements it has


@dataclass(frozen=True)
class Circle:
    """A geometry's keys, how a frame is turned to suit them, and how well they fit."""

    keys: dict[str, Any]
    transposed: bool
    steps: tuple[int, int]  # -1 where the rows or the columns are then reversed
    refusal: str
    cautions: tuple[str, ...]

    def orient(self, frame: Values) -> Values:
        """A frame of the vectors, as the keys describe it."""
        return (frame.T if self.transposed else frame)[:: self.steps[0], :: self.steps[1]]


def runs_down_the_columns(vectors: Floats) -> bool:
    """Whether the z axis, about which the source turns, is upright in the vectors' frames."""
    return bool(abs(vectors[0, 8]) <= abs(vectors[0, 11]))


def _dot(a: Floats, b: Floats) -> Floats:
    return np.sum(a * b, axis=1)


@np.errstate(all="ignore")
def fit(name: str, vectors: Floats, shape: tuple[int, int]) -> Circle:
    """Fit a circle about the z axis to twelve numbers a view, for frames of this shape.

    Each view is first described by itself, with the keys that `Orbit.vectors` takes. What differs
    between the views, and what no key can state, is then measured in elements at the panel's rim.
    """
    source, middle, u, v = np.split(vectors, 4, axis=1)
    rows, columns = shape
    if transposed := not runs_down_the_columns(vectors):
        u, v, rows, columns = v, u, columns, rows
    angles = np.unwrap(np.arctan2(source[:, 0], -source[:, 1]))
    across = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    forward = np.cross([0, 0, 1], across)
    steps = 1 if v[0, 2] > 0 else -1, 1 if u[0] @ across[0] > 0 else -1
    width, height = np.linalg.norm(u, axis=1), np.linalg.norm(v, axis=1)
    u, v = steps[1] * u / width[:, None], steps[0] * v / height[:, None]
    normal, radius = np.cross(u, v), np.hypot(source[:, 0], source[:, 1])
    distance = _dot(middle - source, normal) / _dot(forward, normal)
    met = source + distance[:, None] * forward - middle  # by the central ray
    offset, row_offset = _dot(met, u) / width, _dot(met, v) / height
    tilt = np.arctan2(u[:, 2], _dot(u, across))
    stated = {
        "source_to_center": radius,
        "source_to_detector": distance,
        "detector_offset": offset,
        "row_offset": row_offset,
        "detector_tilt": np.degrees(tilt),
    }
    if not (np.isfinite(list(stated.values())).all() and (distance > 0).all() and radius.all()):
        refusal = orbit.refusal(
            name, "no source and detector that face each other across the z axis"
        )
        return Circle({}, False, (1, 1), refusal, ())
    keys = {key: round(float(values.mean()), 4) + 0.0 for key, values in stated.items()}
    keys |= spacings(*(float(f"{side.mean():.6g}") for side in (height, width)))
    wide, high = columns / 2 + np.abs(offset).mean(), rows / 2 + np.abs(row_offset).mean()
    zoom, reach = distance / radius / width, max(wide, high)

    def askew(along: Floats, elements: float, spacing: Floats) -> float:
        sine = np.abs(_dot(along, forward)).max()
        return np.inf if sine > _MOST_ASKEW else sine * elements**2 * (spacing / distance).mean()

    moves = offset, row_offset, reach * tilt, reach * zoom / zoom.mean()
    errors = {
        "a helix, or another path that leaves its plane": np.ptp(source[:, 2]) / 2 * zoom.mean(),
        "a rotation axis that leans toward the source": askew(v, high, height),
        "a panel that is turned about the rotation axis": askew(u, wide, width),
        "a panel whose rows and columns are not at right angles": reach * np.abs(_dot(u, v)).max(),
        "a source or a panel that moves from view to view": max(map(np.ptp, moves)) / 2,
    }
    refusals = (
        orbit.refusal(name, kind) for kind, error in errors.items() if not error <= _REFUSED
    )
    cautions = tuple(
        f"{name} describes {kind}. It is solved as an upright circle, which misplaces rays by up "
        f"to {error:.1f} elements."
        for kind, error in errors.items()
        if _NOTICED < error <= _REFUSED
    )
    refusal = next(refusals, "") or orbit.rolled(f"{name}'s tilt", keys["detector_tilt"])
    listed = {"beam": "cone", **keys, "angles": (np.degrees(angles).round(4) + 0.0).tolist()}
    return Circle(listed, transposed, steps, refusal, () if refusal else cautions)
