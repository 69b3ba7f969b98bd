"""Finding the shadow of a collimator's blades along the detector's edges.

An object that darkened an edge in every view would be a tube around the axis. Its shadow fades
slowly toward the middle, and a blade's ends in a step.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ctcli.geometry import Floats
from ctcli.imaging.volume import spread_indices
from ctcli.measured.frames.arranging import Frames

_SHADED = 0.25  # the most of the beam that a blade lets through
_OPAQUE = 0.04  # the same where a plate under the sample could cast that shadow
_PENUMBRA = 0.02  # the share of the detector that a blade's edge may take
_SETTLED = 0.12  # the share of the step by which the level may go on rising beyond it
_LIT = 0.93  # the share of the beam from which an element is clear of the blade
_DEEPEST = 0.35  # the share of the detector that one blade may cover
_MOSTLY = 0.75  # the share of the sampled profiles that must agree
_SAMPLED_ROWS = 7
_FEWEST = 16  # elements along an axis


def open_part(frames: Frames, examined: range, with_rows: bool) -> tuple[range, range]:
    """The rows and the columns of some counts that no blade shades."""
    rows, _, columns = frames.rows.shape

    @cache
    def brightness(row: int, percentile: float = 90) -> Floats:
        if frames.flat:
            return np.nan_to_num(frames.beam(row))
        signal = np.nan_to_num(frames.signal(row))
        return np.percentile(signal[:: len(signal) // 32 + 1], percentile, axis=0)

    middle = examined[len(examined) // 4 : len(examined) - len(examined) // 4]
    sampled = [middle[index] for index in spread_indices(len(middle), _SAMPLED_ROWS).tolist()]
    profiles = [brightness(row, percentile) for row in sampled for percentile in (90, 40)]
    left, right = (_agreed([p[::way].__getitem__ for p in profiles], columns) for way in (1, -1))
    across = slice(left, columns - right)
    if not with_rows:
        return range(rows), range(left, columns - right)
    most = _SHADED if frames.flat or left or right else _OPAQUE

    def level(row: int) -> float:
        return float(np.percentile(brightness(row)[across], 90))

    top, bottom = _blade(level, rows, most), _blade(lambda i: level(rows - 1 - i), rows, most)
    return range(top, rows - bottom), range(left, columns - right)


def _agreed(profiles: list[Callable[[int], float]], count: int) -> int:
    """The widest shadow, if most rows and views show it in one place. An outline moves."""
    widths = np.array([_blade(profile, count, _SHADED) for profile in profiles])
    alike = (widths > 0) & (np.abs(widths - np.median(widths)) <= max(1, _PENUMBRA * count))
    return int(widths[alike].max()) if alike.mean() > _MOSTLY else 0


def _blade(level: Callable[[int], float], count: int, most: float) -> int:
    """How many elements from an edge a blade shades, where `level` gives their brightness."""
    reach = max(2, round(_PENUMBRA * count))
    deepest = int(_DEEPEST * count)
    if count < _FEWEST or not level(0) < most * max(
        map(level, (deepest // 2, deepest, count // 2))
    ):
        return 0
    levels = np.array([level(index) for index in range(deepest + 3 * reach)])
    logs = np.log(levels.clip(min=1e-3 * levels.max()))
    steps = np.append(logs[:reach], logs)[: deepest + reach]
    edge = int(np.argmax(logs[: deepest + reach] - steps))  # where the steepest rise ends
    clear = logs[edge : edge + reach].max()
    step = clear - logs[: max(edge - reach, 0) + 1].max()
    rise = np.median(logs[edge + reach : edge + 2 * reach]) - clear
    if step < -np.log(most) or rise > _SETTLED * step:
        return 0
    return int(np.argmax(logs >= clear + np.log(_LIT)))
