"""Outputs that are a header and a raw file. Only a pair that ctcli wrote is ever replaced."""

import math
from contextlib import suppress
from pathlib import Path

from ctcli.io import atomic
from ctcli.io.writers import keys

_BYTES = {"MET_FLOAT": 4, "MET_USHORT": 2, "MET_UCHAR": 1, "32": 4, "16": 2, "8": 1}


def targets(header: Path, voxels: Path, force: bool) -> list[atomic.Target]:
    """The two files. The header comes first, so it appears last."""

    def is_described(present: Path) -> bool:
        with suppress(OSError, ValueError, KeyError):
            stated = keys.read(header)
            name = stated.get("ElementDataFile") or stated["Name"]
            count = math.prod(map(int, (stated.get("DimSize") or stated["Size"]).split()))
            size = count * _BYTES[stated.get("ElementType") or stated["BitsPerElement"]]
            is_same = Path(name) == Path(voxels.name) and size == present.stat().st_size
            return is_same and _is_ours(header)
        return False

    return [
        atomic.Target(header, force, is_ours=_is_ours),
        atomic.Target(voxels, force, is_ours=is_described),
    ]


def _is_ours(header: Path) -> bool:
    with suppress(OSError, ValueError):
        return keys.RECORD in keys.read(header)
    return False
