"""Finding where the rotation axis projects onto the detector, and a cone beam's detector tilt."""

from dataclasses import replace

import numpy as np

from ctcli.base import progress
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, spread_indices
from ctcli.measured.calibration import center, tilt
from ctcli.measured.plane import axis_shift, level_row
from ctcli.projector.redundancy import coverage, is_full_turn

_BAND = 1 / 48  # the share of the detector's rows that are averaged
_CLEARLY = 0.85  # a better geometry must cut the disagreement to this share


def is_possible(scan: ScanData) -> bool:
    """Whether a scan has opposite rays to compare."""
    return coverage(scan.geometry.view_angles()).arc >= 175 and scan.geometry.views >= 4


def plane_of(scan: ScanData) -> Array:
    """A sinogram that the geometry's fan describes, with little noise."""
    if scan.is_volume:
        thickness = max(1, int(_BAND * scan.slices))
        return level_row(scan, scan.geometry, scan.geometry.row_center, thickness)
    # The mean of several slices is a sinogram too, and has less chance of being empty.
    last = 0 if scan.streamed else scan.slices - 1
    chosen = np.unique(np.linspace(0, last, 7)[1:-1].round().astype(int))
    return np.mean([scan.read(index) for index in chosen], axis=0)


def find_alignment(scan: ScanData) -> dict[str, float]:
    """Estimate `detector_offset`, and a volume's `detector_tilt` if the data determine it."""
    geometry = scan.geometry
    if scan.is_volume:
        found, settled = _with_tilt(scan)
        keys = ("detector_offset", *("detector_tilt",) * settled)
        return {key: getattr(found, key) for key in keys}
    index = center.find_center(plane_of(scan), geometry, scan.name)
    return {"detector_offset": geometry.detector_array.columns.centred_on(index).offset}


def _centred(geometry: Geometry, index: float) -> Geometry:
    return geometry.with_center(float(np.clip(index, 0, geometry.detector_count - 1)))


def _with_tilt(scan: ScanData) -> tuple[Geometry, bool]:
    """Find the centre from opposite rays near the orbit's plane, then the tilt, then refine both.

    The second value says whether the tilt was found. If not, it stays as it was stated.
    """
    geometry, thickness = scan.geometry, max(1, round(_BAND * scan.slices))
    probed = spread_indices(scan.slices, 25)
    contrasts = np.array([scan.read(row).std() for row in probed.tolist()])
    row = float(np.clip(geometry.row_center, 0, scan.slices - 1))
    if np.interp(row, probed, contrasts) < 0.3 * contrasts.max():  # the object lies above or below
        filled = probed[contrasts >= 0.3 * contrasts.max()]
        row = float(filled[np.abs(filled - row).argmin()])

    def aligned(angle: float, near: Geometry, within: float | None) -> tuple[float, Geometry]:
        tilted = near.with_parts(replace(near.detector_array, tilt=angle))
        sinogram = level_row(scan, tilted, row, thickness)
        shift = axis_shift(tilted, row)
        fan = _centred(near.as_fan(), near.center + shift)
        fan = _centred(fan, center.find_center(sinogram, fan, scan.name, within))
        return center.disagreement(sinogram, fan), _centred(tilted, round(fan.center - shift, 2))

    error, found = aligned(geometry.detector_tilt, geometry, None)
    if scan.slices < tilt.FEWEST_ROWS:
        return found, False
    if is_full_turn(geometry):
        widths = coverage(geometry.view_angles()).widths.astype(np.float32)
        rows = progress.tracked(scan, "averaging the projections", scan.slices)
        angle = tilt.from_mean_projection(np.stack([widths @ y for y in rows]), found)
        return (found, False) if angle is None else (aligned(angle, found, 4)[1], True)
    # A short scan has only the orbit's plane to go by, which the tilt turns on the detector.
    angles = np.linspace(-tilt.STEEPEST, tilt.STEEPEST, 11).tolist()
    best = min((aligned(angle, found, 4) for angle in angles), key=lambda trial: trial[0])[1]
    finer = (best.detector_tilt + np.linspace(-0.6, 0.6, 7)).round(2).tolist()
    least, best = min((aligned(angle, best, 1) for angle in finer), key=lambda trial: trial[0])
    return (best, True) if least < _CLEARLY**3 * error else (found, False)
