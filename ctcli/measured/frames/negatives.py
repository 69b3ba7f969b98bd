"""Telling negatives, in which the object is brighter than the air around it."""

import numpy as np

from ctcli.geometry import Floats

_BRIGHTER = 1.08  # times the rim, which the object must be in a negative
_FLAT = 0.1  # the share of that difference by which air varies along the rim
_LARGEST_INTEGRAL = 50.0


def is_negative(signal: Floats, beam: Floats | None = None) -> bool:
    """Whether a row of counts rises from a level rim at both ends to a brighter middle.

    A beam that fades toward its ends has no level rim, and an object only ever darkens it.
    """
    values = np.nan_to_num(signal if beam is None else signal / np.where(beam > 0, beam, np.inf))
    rim = max(2, values.shape[1] // 25)
    if values.shape[1] < 8 * rim:
        return False
    mean, darkest = values.mean(axis=0), np.percentile(values, 10, axis=0)
    ends = np.concatenate([mean[:rim], mean[-rim:]])
    air, top = float(np.median(ends)), float(np.percentile(values, 98))
    level = np.ptp(ends) < _FLAT * (top - air) and darkest.min() > air - 2 * _FLAT * (top - air)
    # Where the open beam is known, only what is brighter than it proves anything.
    least = abs(air) if beam is None else max(abs(air), 1.0)
    return bool(level and top > _BRIGHTER * least and mean.max() > air + (top - air) / 4)


def may_be_negative(values: Floats) -> bool:
    """Whether line integrals are whole numbers whose air lies far above any real one's."""
    air = np.median(values[:, [0, -1]])
    is_high = air > max(_LARGEST_INTEGRAL, values.max() / 10)
    return bool(is_high and (values == np.round(values)).all() and is_negative(values))
