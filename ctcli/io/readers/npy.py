"""NumPy's .npy, which states nothing but its shape and type."""

import gzip
import math
from pathlib import Path
from typing import Any

from ctcli.base import limits
from ctcli.base.errors import reading
from ctcli.io import npy
from ctcli.io.readers.stored import Stored
from ctcli.io.spool import gunzipped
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
        copy = gunzipped(path, offset + math.prod(shape) * dtype.itemsize) if zipped else None
    if not fortran:
        return Stored(path, in_file(path, ".npy", shape, dtype, offset, copy))
    planes, rows, columns = shape
    axes = (0, 2, 1) if planes == 1 else (2, 1, 0)
    shape = (1, columns, rows) if planes == 1 else (columns, rows, planes)
    return Stored(path, permuted(in_file(path, ".npy", shape, dtype, offset, copy), axes))
