"""Voxels with nothing between them: behind a header, in a file of their own, or set aside."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ctcli.base import progress
from ctcli.imaging.display import Window
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout


def write(path: Path, dtype: DTypeLike, slices: Iterable[Array], header: bytes = b"") -> None:
    """Write a header, and then each slice as it comes."""
    with path.open("wb") as file:
        file.write(header)
        for values in slices:
            file.write(values.astype(dtype, copy=False).tobytes())


def replace_header(path: Path, header: bytes) -> None:
    """Write over a header of the same length, once all that it states is known."""
    with path.open("r+b") as file:
        file.write(header)


@contextmanager
def spooled(
    draft: Path, layout: Layout, slices: Iterable[Array]
) -> Iterator[tuple[Window, Iterator[Array]]]:
    """Set the slices aside next to a draft, and yield their range and an iterator over them."""
    count, rows, columns = layout.shape
    scratch, low, high = draft.with_name(".floats"), math.inf, -math.inf
    with scratch.open("w+b") as floats:
        for values in slices:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            floats.write(values.astype(np.float32).tobytes())
        floats.seek(0)
        each = progress.tracked(range(count), "writing the image", count)
        planes = (np.frombuffer(floats.read(4 * rows * columns), np.float32) for _ in each)
        yield (low, high), (plane.reshape(rows, columns) for plane in planes)
    scratch.unlink()
