"""Dividing a sinogram by the open beam in double precision, with no copy of its full size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.geometry import Floats

_VALUES = 2**14  # in a block, which stays in the processor's cache


def quotients(signal: NDArray[Any], beam: Floats) -> Iterator[tuple[slice, Floats]]:
    """Some views at a time, with their `signal / beam` in a buffer that the next ones overwrite."""
    views, columns = signal.shape
    step = max(1, _VALUES // columns)
    buffer = np.empty((min(step, views), columns), np.result_type(signal, beam))
    for first in range(0, views, step):
        block = signal[first : first + step]
        yield slice(first, first + step), np.divide(block, beam, out=buffer[: len(block)])
