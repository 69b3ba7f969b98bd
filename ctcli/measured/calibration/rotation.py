"""What the data say of the rotation: its direction, and whether its last view repeats its first."""

import numpy as np

from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, spread_indices
from ctcli.measured.calibration import alignment, center
from ctcli.measured.pilot import Pilot
from ctcli.measured.repairs import truncation
from ctcli.measured.sampling import bin_columns, without_wild_values

_CLEARLY = 0.85  # the other direction must cut the disagreement of opposite rays to this share
_CONFIRMED = 0.9  # and a pilot's residual to this share
_REPEATED = 0.3  # a repeated view differs from the first by at most this share of a step, in power
_SIGMAS = 5.0  # times its standard error, by which one step must show
_FEWEST_VIEWS = 8
_SAMPLED_ROWS, _COLUMNS = 16, 128


def turns_the_other_way(scan: ScanData) -> bool:
    """Whether the data fit clearly better with the angles negated.

    A parallel beam fits either way, and gives a mirror image.
    """
    fan = scan.geometry.as_fan()
    if fan.beam == "parallel" or not alignment.is_possible(scan):
        return False
    sinogram = alignment.plane_of(scan)
    if np.ptp(sinogram) == 0:
        return False
    ways = [fan, fan.with_parts(fan.orbit.at(-fan.view_angles()))]
    ways = [way.with_center(center.find_center(sinogram, way, scan.name)) for way in ways]
    own, other = (center.disagreement(sinogram, way) for way in ways)
    if not other < _CLEARLY * own:
        return False
    own, other = (_residual(sinogram, way) for way in ways)
    return other < _CONFIRMED * own


def _residual(sinogram: Array, geometry: Geometry) -> float:
    pilot = Pilot.of(geometry, truncation.is_cut(sinogram, geometry))
    return float(np.linalg.norm(pilot.residual(pilot.shrink(sinogram))))


def closing_turn(scan: ScanData) -> float | None:
    """The degrees between the first view and the last, if those show the same rays.

    That is 360, or 180 where a parallel beam's last view mirrors its first.
    """
    if scan.geometry.views < _FEWEST_VIEWS:
        return None
    rows = spread_indices(1 if scan.streamed else scan.slices, _SAMPLED_ROWS).tolist()
    views = np.stack([scan.read(row)[[0, 1, -2, -1]] for row in rows], axis=1)
    views = bin_columns(without_wild_values(views), max(1, views.shape[-1] // _COLUMNS))
    first, second, before_last, last = views
    step = min(_difference(first, second), _difference(before_last, last))

    def closes(before_end: Array, end: Array, step: tuple[float, float]) -> bool:
        (gap, error), (wider, _) = _difference(first, end), _difference(second, before_end)
        # An object that is symmetric about the gap has equal views on its two sides, all along.
        is_symmetric = wider < 1.5 * step[0]
        is_clear = step[0] > _SIGMAS * step[1] and gap + 2 * error < _REPEATED * step[0]
        return is_clear and not is_symmetric

    if scan.geometry.beam == "parallel":
        # The centre is not known yet, and a shift can hide much of a step. So a step gets one too.
        shifted = _matched(first, second[None])[0], _matched(last, before_last[None])[0]
        least = min(_difference(first, shifted[0]), _difference(last, shifted[1]))
        before_end, end = _matched(first, views[2:, :, ::-1])
        if closes(before_end, end, least):
            return 180.0
    return 360.0 if closes(before_last, last, step) else None


def _difference(a: Array, b: Array) -> tuple[float, float]:
    """The power of two views' difference beyond their noise, and its standard error.

    Neighbouring elements share a real difference, and not their noise or the beam's brightness.
    """
    change = np.subtract(a, b, dtype=np.float64)
    change -= change.mean(axis=-1, keepdims=True)
    return float(np.mean(change[:, 1:] * change[:, :-1])), float(change.var() / change.size**0.5)


def _matched(target: Array, views: Array) -> Array:
    """Some views, moved along the detector to where the last of them best matches `target`."""
    columns = np.arange(target.shape[-1])
    matches = np.sum([*map(np.convolve, np.diff(target), np.diff(views[-1])[:, ::-1])], axis=0)
    shifts = matches.argmax() + 2 - len(columns) + np.linspace(-1, 1, 21)

    def moved(lines: Array, shift: float) -> Array:
        return np.apply_along_axis(
            lambda line: np.interp(columns - shift, columns, line), -1, lines
        )

    return moved(
        views, min(shifts, key=lambda shift: _difference(target, moved(views[-1], shift))[0])
    )
