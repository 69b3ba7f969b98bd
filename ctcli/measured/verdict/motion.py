"""Whether the object or the stage moved between views. Each check gives None if it cannot judge."""

import math

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.measured import plane
from ctcli.measured.consistency import Consistency, harmonics

NOTABLE_SHIFT = 0.25  # elements RMS: less hardly blurs the image
_FEWEST_ROWS, _FEWEST_VIEWS = 8, 12
_HARMONICS = 4  # the orders of the angle in which a cone beam's magnification moves things
_EXPLAINED = 0.5  # a share of the views' disagreement, which shifts must account for
_SIGMAS = 3.0  # times the shifts that noise and coarse sampling would give


def vertical_shifts(means: Array, geometry: Geometry) -> float | None:
    """The RMS shift of the views in rows, from the mean of each row and view.

    A turn moves nothing up or down in a parallel beam, so every view has the same profile along
    the axis (Guizar-Sicairos and others, 2011). In a cone beam the profile changes, but smoothly.
    """
    rows, views = means.shape
    if rows < _FEWEST_ROWS or views < _FEWEST_VIEWS or geometry.beam == "fan":
        return None
    if not geometry.is_circle:  # what the geometry knows of is taken out
        known, indices = plane.displacements(geometry)[1, :, 1], np.arange(rows)
        profiles = [
            np.interp(indices + k, indices, own) for k, own in zip(known, means.T, strict=True)
        ]
        common = slice(math.ceil(max(-known.min(), 0)), rows - math.ceil(max(known.max(), 0)))
        means = np.array(profiles, np.float32).T[common]
        if (rows := len(means)) < _FEWEST_ROWS or common.stop < 0:
            return None
    angles = np.radians(geometry.view_angles())
    orders = range(min(_HARMONICS, views // 6) + 1 if geometry.is_cone else 1)
    smooth = harmonics(angles, orders)
    inverse, profile = np.linalg.pinv(smooth, 1e-6), means.mean(axis=1, dtype=np.float64)
    changes = means - (smooth @ (inverse @ means.T)).T
    # A beam that drifts adds a constant, and a sample that leaves the field scales the profile.
    others = np.linalg.qr(np.stack([np.ones(rows), profile], axis=1))[0]
    changes, slope = (v - others @ (others.T @ v) for v in (changes, np.gradient(profile)))
    power, total = float(slope @ slope), float(np.sum(changes**2))
    if power <= (1e-4 * np.abs(profile).max()) ** 2:
        return None
    shifts = slope @ changes / power
    explained = power * float(shifts @ shifts)
    spare = max(views - np.linalg.matrix_rank(smooth, 1e-6), 1)
    if explained > _EXPLAINED * total:
        return float(np.sqrt(shifts @ shifts / spare))
    # The shifts may be lost in the noise, as on an object that is the same at every height.
    return 0.0 if explained / power / spare < (2 * NOTABLE_SHIFT) ** 2 else None


def horizontal_shifts(sinogram: Array, geometry: Geometry) -> float | None:
    """The RMS shift of the views in elements, from centres of mass that leave their sinusoid.

    Only the part that changes from view to view counts, since a wrong geometry gives a smooth one.
    The detector must see the whole object.
    """
    conditions = Consistency(geometry)
    if conditions.freedom < geometry.views or geometry.views < _FEWEST_VIEWS:
        return None
    order = np.argsort(geometry.view_angles(), kind="stable")

    def roughness(values: np.ndarray) -> float:
        return float(np.percentile(np.abs(np.diff(values[..., order], n=2)), 68) / 6**0.5)

    shifts = roughness(conditions.shifts(sinogram))
    # Whatever changes a view's sum moves its centre of mass too.
    sums = roughness(conditions.residuals(sinogram)[0]) / conditions.mass(sinogram)
    of_sums, of_shifts = map(roughness, conditions.shifts_by_chance())
    chance = sums * math.hypot(geometry.detector_count / 12**0.5, of_shifts / of_sums)
    if shifts > _SIGMAS * chance:
        return shifts
    return 0.0 if shifts < 2 * NOTABLE_SHIFT else None
