"""A .npy of an image, in any stored type. It has no room for anything but the voxels."""

import io
from collections.abc import Iterable
from pathlib import Path

from numpy.lib.format import write_array_header_1_0

from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers import raw


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write the array (slices, rows, columns)."""
    keys = {"descr": layout.stored_type.str, "fortran_order": False, "shape": layout.shape}
    write_array_header_1_0(header := io.BytesIO(), keys)
    raw.write(path, layout.stored_type, slices, header.getvalue())


def record(path: Path) -> str:
    """An empty text, always."""
    return ""
