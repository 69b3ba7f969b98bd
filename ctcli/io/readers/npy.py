"""NumPy's .npy, which states nothing but its shape and type."""

import gzip
from pathlib import Path
from typing import Any

from ctcli.base import limits
from ctcli.base.errors import reading
from ctcli.io import npy
from ctcli.io.packed import in_gzip
from ctcli.io.readers.stored import Stored
from ctcli.io.stacks import in_file, permuted


def read(path: Path) -> Stored:
    """The array in a .npy or .npy.gz file."""
    with reading(path, ".npy"), path.open("rb") as plain:
        if npy.is_pickle(start := plain.read(2)):
            raise npy.pickle_refusal(path)
        plain.seek(0)
        zipped = start == b"\x1f\x8b"
        file: Any = gzip.GzipFile(fileobj=plain) if zipped else plain
        most = path.stat().st_size * limits.BEST_DEFLATE**zipped
        stored, fortran, dtype = npy.read_header(file, most)
        shape, offset = npy.check_array(path, stored, dtype), file.tell()
        planes, rows, columns = shape
        if fortran:
            shape = (1, columns, rows) if planes == 1 else (columns, rows, planes)
        stack = (in_gzip if zipped else in_file)(path, ".npy", shape, dtype, offset)
    axes = (0, 2, 1) if planes == 1 else (2, 1, 0)
    return Stored(path, permuted(stack, axes) if fortran else stack)
