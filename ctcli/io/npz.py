"""NumPy's .npz: a scan, and perhaps its angles, flat and dark fields."""

import math
import zipfile
from pathlib import Path

import numpy as np

from ctcli import limits
from ctcli.errors import reading
from ctcli.io import npy
from ctcli.io.measurement import Measurement, from_arrays, pick


def read(path: Path) -> Measurement:
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        headers, most = {}, path.stat().st_size * limits.BEST_DEFLATE
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = npy.read_header(
                        file, min(member.file_size, most)
                    )
        keys = pick(path, {key: header[0] for key, header in headers.items()})
        limits.check_sinogram(path, *npy.check_array(path, *headers[keys["data"]][::2]))
        limits.check_loaded(
            path, sum(math.prod(headers[k][0]) * headers[k][2].itemsize for k in keys.values())
        )
        arrays = {}
        for part, key in keys.items():
            npy.check_array(f"{path}, {key}", (1, 1), headers[key][2])
            with archive.open(f"{key}.npy") as file:
                arrays[part] = np.lib.format.read_array(file, allow_pickle=False)
        return from_arrays(path, arrays)
