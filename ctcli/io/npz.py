"""NumPy's .npz: a scan, and perhaps its angles, flat and dark fields."""

import math
import zipfile
from pathlib import Path

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import reading
from ctcli.io import npy
from ctcli.io.containers import from_arrays, pick
from ctcli.io.measurement import Choice, Measurement


def read(path: Path, choice: Choice) -> Measurement:
    """The scan in a .npz file."""
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        headers, most = {}, path.stat().st_size * limits.BEST_DEFLATE
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    size = min(member.file_size, most)
                    headers[member.filename[:-4]] = npy.read_header(file, size)
        keys = pick(path, {key: header[0] for key, header in headers.items()}, choice)
        limits.check_sinogram(path, *npy.check_array(path, *headers[keys["data"]][::2]))
        sizes = (math.prod(headers[key][0]) * headers[key][2].itemsize for key in keys.values())
        limits.check_loaded(path, sum(sizes))
        arrays = {}
        for key in keys.values():
            npy.check_array(f"{path}, {key}", (1, 1), headers[key][2])
            with archive.open(f"{key}.npy") as file:
                arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
        return from_arrays(path, keys, arrays)
