"""Mistakes that show in a scan before anything is reconstructed.

Each check gives a message or None.
"""

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array

_OUTSIDE = 0.002  # a share of the object
_CORNER = 0.4  # a share of the frames, from their middle
_SOLID = 0.25  # a share of the densest typical value


def radians(geometry: Geometry) -> str | None:
    """A message if the angles look like radians."""
    span = float(np.ptp(geometry.view_angles()))
    if geometry.views > 2 and span < 7 and not geometry.vectors:
        return (
            f"the angles span only {span:.3g} degrees. If they are in radians, convert them to "
            "degrees."
        )
    return None


def off_detector(geometry: Geometry) -> str | None:
    """A message if vectors or matrices put the grid's middle in a corner of the frames, or off."""
    if not geometry.vectors or geometry.is_helix:
        return None
    views = geometry.placed_views()
    row, column = (np.median(np.nan_to_num(at, nan=-1e3)) for at in views.shadows(np.zeros(3)))
    off = np.abs((np.array([row, column]) + 0.5) / views.shape - 0.5)
    if off.min() < _CORNER and off.max() <= 0.5:
        return None
    return (
        f"the grid's middle projects to column {column:.1f} and row {row:.1f}, in frames of "
        f"{views.shape[1]} columns and {views.shape[0]} rows. Check that the geometry describes "
        "the frames as they are stored, and not before they were binned or cropped."
    )


def maybe_cone(geometry: Geometry, rows: int) -> str | None:
    """A message if a stack of flat fans has as many rows as a panel."""
    flat_fan = geometry.beam == "fan" and geometry.detector == "flat"
    if flat_fan and rows >= max(16, geometry.detector_count / 16):
        return (
            f"its {rows} rows are taken as separate fan beams. If they are the rows of one flat "
            "panel, set beam: cone in the geometry file."
        )
    return None


def looks_like_counts(sinogram: Array, simulated: bool = False) -> bool:
    """Whether values are highest beside the object, as intensities are and line integrals not.

    Where the object fills the field, transmission still sags toward the middle.
    """
    rim = max(1, sinogram.shape[-1] // 50)
    edges = np.median(sinogram[:, :rim]), np.median(sinogram[:, -rim:])
    edge, (low, high) = max(edges), np.percentile(sinogram, [2, 98])
    bright_rim = edge > 0.8 * high and 0 <= low < 0.8 * edge and edge > 0.5
    # An offset detector's line integrals are highest at one end, and zero at the other.
    bright_rim = bright_rim and not (1.3 < high < 30 and min(edges) < 0.01 * high)
    # A simulation of a wide object can be highest at the rim. Transmission in air would be 1 there.
    bright_rim = bright_rim and not (simulated and abs(edge - 1) > 0.05)
    count = sinogram.shape[-1]
    middle = sinogram[:, count // 4 : count - count // 4].mean()
    sags = low > 0 and middle < 0.98 * np.mean(edges) and not simulated
    return bool(bright_rim or sags or (edge > 50 and edge > 0.8 * high))


def truncated_image(attenuation: Array, geometry: Geometry) -> str | None:
    """A message if the object in some images (slices, rows, columns) reaches past the field."""
    densest = attenuation.max(axis=0)
    if not (densest > 0).any():
        return None
    where = np.argwhere(densest > _SOLID * np.percentile(densest[densest > 0], 90))
    radii = np.hypot(*((where - (np.array(densest.shape) - 1) / 2) * geometry.pixel_size).T)
    if np.mean(radii > geometry.field_width / 2 + geometry.pixel) <= _OUTSIDE:
        return None
    return (
        f"the object is about {2 * radii.max() + geometry.pixel:.4g} mm wide, and the detector "
        f"sees {geometry.field_width:.4g} mm. Values near the rim will be wrong."
    )
