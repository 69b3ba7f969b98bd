"""The files in which cone-beam scanners describe a scan, and the projections beside them."""

from pathlib import Path

from ctcli.base.errors import InputError
from ctcli.io.folders import suffix
from ctcli.io.measurement import Measurement
from ctcli.io.scanners import nikon, skyscan, waygate
from ctcli.io.scanners.description import ScannerDescription, Sections

_READERS = {".xtekct": nikon.describe, ".log": skyscan.describe, ".pca": waygate.describe}
SUFFIXES = tuple(_READERS)


def describe(path: Path) -> ScannerDescription:
    """What a scanner's file says. Its projections need not be there."""
    return _READERS[suffix(path)](Sections.read(path))


def read(path: Path) -> Measurement:
    """The scan that a scanner's file describes."""
    return describe(path).measurement()


def descriptions_in(folder: Path) -> list[Path]:
    """The files in a folder that describe a scan."""

    def is_one(path: Path) -> bool:
        try:
            return suffix(path) != ".log" or skyscan.wrote(Sections.read(path))
        except InputError:
            return False

    files = (f for f in sorted(folder.iterdir()) if f.is_file() and not f.name.startswith("."))
    return [file for file in files if suffix(file) in SUFFIXES and is_one(file)]
