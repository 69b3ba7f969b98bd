"""A scan's rotation axis on the detector: its place, and in a cone beam its tilt."""

import math

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.scan import Scan
from ctcli.imaging.volume import Array
from ctcli.measured import center
from ctcli.projector.redundancy import coverage

_HEIGHTS = 9
_BAND = 1 / 48  # of the rows: so many are averaged at each height
_LEAST_SHIFT = 0.2  # elements at the object's ends: a smaller tilt is not worth its resampling
_STEEPEST = math.radians(6)
_CLEARLY = 0.85


def is_possible(scan: Scan) -> bool:
    """Whether a scan has opposite rays to compare."""
    return coverage(scan.geometry.view_angles()).arc >= 175 and scan.geometry.views >= 4


def level_row(scan: Scan, geometry: Geometry, row: float, thickness: int = 1) -> Array:
    """The sinogram that an untilted detector would have in a row, as a mean over `thickness`."""
    tilt, columns = math.radians(geometry.detector_tilt), np.arange(geometry.detector_count)
    slope = -math.tan(tilt) * geometry.detector_spacing / geometry.row_spacing
    places = (row + slope * (columns - geometry.center)).clip(0, scan.slices - 1)
    reach, total, weights = (thickness + 1) / 2, np.float32(0), np.float32(0)
    first, last = math.floor(places.min() - reach) + 1, math.ceil(places.max() + reach) - 1
    for index in range(max(first, 0), min(last, scan.slices - 1) + 1):
        weight = (reach - np.abs(places - index)).clip(0, 1).astype(np.float32)
        total, weights = total + weight * scan.read(index), weights + weight
    return np.asarray(total / weights)


def find_alignment(scan: Scan) -> dict[str, float]:
    """`detector_offset`, and for a cone beam `detector_tilt`."""
    geometry = scan.geometry
    if geometry.is_cone:
        found = _with_tilt(scan)
        return {"detector_offset": found.detector_offset, "detector_tilt": found.detector_tilt}
    # The mean of several slices is a sinogram too, with less noise and less chance of being empty.
    last = 0 if scan.streamed else scan.slices - 1
    chosen = np.unique(np.linspace(0, last, 7)[1:-1].round().astype(int))
    mean = np.mean([scan.read(index) for index in chosen], axis=0)
    index = center.find_center(mean, geometry, scan.name)
    return {"detector_offset": index - (geometry.detector_count - 1) / 2}


def _centred(geometry: Geometry, index: float) -> Geometry:
    index = float(np.clip(index, 0, geometry.detector_count - 1))
    return geometry.model_copy(
        update={"detector_offset": index - (geometry.detector_count - 1) / 2}
    )


def _with_tilt(scan: Scan) -> Geometry:
    """Find the centre at several heights, and fit a line. Then level the rows, and do it again."""
    geometry, rows = scan.geometry, _rows_with_object(scan)
    thickness = max(1, round(_BAND * scan.slices))
    aspect = geometry.row_spacing / geometry.detector_spacing
    middle = level_row(scan, geometry, rows[np.abs(rows - geometry.row_center).argmin()], thickness)
    geometry = _centred(geometry, center.find_center(middle, geometry.as_fan(), scan.name))
    if np.ptp(rows) < 8:
        return geometry
    heights, within = (rows - geometry.row_center) * aspect, 4 + np.ptp(rows) * aspect * _STEEPEST
    for _ in range(3):
        expected = geometry.center + heights * math.tan(math.radians(geometry.detector_tilt))
        centers, errors = np.zeros((2, len(rows)))
        for n, row in enumerate(rows):
            fan, sinogram = (
                _centred(geometry.as_fan(), expected[n]),
                level_row(scan, geometry, row, thickness),
            )
            centers[n] = center.find_center(sinogram, fan, scan.name, within)
            errors[n] = center.disagreement(sinogram, _centred(fan, centers[n]))
        slope, index = _robust_line(heights, centers, errors)
        slope *= abs(slope) * np.ptp(heights) / 2 >= _LEAST_SHIFT
        tilt = round(math.degrees(math.atan(slope)), 3) + 0.0
        settled = abs(tilt - geometry.detector_tilt) < 0.1
        geometry = _centred(geometry, round(index, 2)).model_copy(update={"detector_tilt": tilt})
        if settled:
            break
        within = 4
    return geometry


def _rows_with_object(scan: Scan) -> np.ndarray:
    probed = np.unique(np.linspace(0, scan.slices - 1, 25).round().astype(int))
    contrasts = np.array([scan.read(row).std() for row in probed.tolist()])
    inside = probed[contrasts >= 0.3 * contrasts.max()]
    ends = inside[0] + 0.05 * np.ptp(inside), inside[-1] - 0.05 * np.ptp(inside)
    rows = np.linspace(*ends, _HEIGHTS)
    return rows[np.interp(rows, probed, contrasts) >= 0.15 * contrasts.max()]


def _robust_line(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Slope and intercept. A point counts less if its rays disagree, or if it lies far off."""
    trust = 1 / np.sqrt(errors.clip(0, 1) + np.median(errors.clip(0, 1)) + 1e-9)
    weights = trust
    for _ in range(10):
        slope, intercept = np.polyfit(x, y, 1, w=weights)
        weights = trust / np.hypot(0.2, y - slope * x - intercept)
    return float(slope), float(intercept)


def turns_the_other_way(scan: Scan) -> bool:
    """Whether opposite rays in the orbit's plane agree clearly better with the angles negated."""
    fan = scan.geometry.as_fan()
    sinogram = level_row(scan, scan.geometry, scan.geometry.row_center, max(1, scan.slices // 48))
    if np.ptp(sinogram) == 0 or not is_possible(scan):
        return False
    own, other = (
        center.disagreement(sinogram, _centred(way, center.find_center(sinogram, way, scan.name)))
        for way in (fan, fan.replace(angles=-fan.view_angles()))
    )
    return other < _CLEARLY * own
