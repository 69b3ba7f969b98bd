"""The scans that describe their own geometry: vendors' files, DICOM, and data sets' folders."""

from importlib import import_module
from itertools import islice
from pathlib import Path

from ctcli.base.errors import InputError, reading
from ctcli.io.folders import suffix, walk
from ctcli.io.measurement import Measurement, Stack
from ctcli.io.scanners import flexray, nikon, r2_gaussian, skyscan, waygate
from ctcli.io.scanners.description import ScannerDescription, Sections, files_of
from ctcli.io.scanners.source import Source

NIKON = (".xtekct", nikon.HELICAL)
_READERS = dict.fromkeys(NIKON, nikon.describe)
_READERS |= {".log": skyscan.describe, ".pca": waygate.describe}
_ZEISS = ".txrm"
SUFFIXES = (*_READERS, _ZEISS)

_TIFF = (".tif", ".tiff")
_FEW_FILES, _SAMPLED = 10, 20


def find(path: Path, has_geometry: bool = False) -> Path | None:
    """The file or the folder that `read` takes for this path, or None if it is another kind.

    With a geometry file, a folder of TIFF files is read without the description beside them.
    """
    if path.is_file():
        return path if suffix(path) in _READERS or _format_of(path) else None
    if not path.is_dir():
        return None
    described = [] if has_geometry else descriptions_in(path)
    described = described or _containers_in(path)
    if len(described) > 1:
        names = ", ".join(file.name for file in described[:5])
        raise InputError(f"{path}: it holds several scans' descriptions ({names}). Pass one.")
    return described[0] if described else path if _format_of(path) else None


def find_all(path: Path) -> list[Path]:
    """Every source that `describe` takes at this path, of which a folder may hold several."""
    described = (descriptions_in(path) or _containers_in(path)) if path.is_dir() else []
    return described or list(filter(None, [find(path)]))


def is_scan(path: Path) -> bool:
    """Whether a batch should try a folder's entry as a scan that holds its own projections."""
    try:
        if path.is_dir():
            return bool(_format_of(path) or _containers_in(path))
        return _format_of(path) in ("zeiss", "radiographs")
    except InputError:
        return False


def describe(path: Path) -> ScannerDescription | Source:
    """What a source that was found says. A scanner's projections need not be beside its file."""
    if suffix(path) in _READERS and not path.is_dir():
        return _READERS[suffix(path)](Sections.read(path))
    return _source(path, ())


def read(path: Path, fields: tuple[Path, ...] = (), has_geometry: bool = False) -> Measurement:
    """The scan in a source that was found. The files in `fields` are no projections."""
    if suffix(path) in _READERS and not path.is_dir():
        return _READERS[suffix(path)](Sections.read(path)).measurement(fields)
    return _source(path, fields).measurement(has_geometry)


def dicom_frames(paths: list[Path]) -> Stack | None:
    """The frames in some DICOM files or folders, such as a flat field's, or None for other ones."""
    if not paths or _format_of(paths[0]) != "radiographs":
        return None
    from ctcli.io.dicom import projections

    files = (file for path in paths for file in (walk(path) if path.is_dir() else [path]))
    return projections.stack(projections.read_headers(paths[0], files))


def descriptions_in(folder: Path) -> list[Path]:
    """The files in a folder that describe the TIFF files beside them."""

    def is_one(path: Path) -> bool:
        try:
            return suffix(path) != ".log" or skyscan.wrote(Sections.read(path))
        except InputError:
            return False

    return [file for file in files_of(folder) if suffix(file) in _READERS and is_one(file)]


def _containers_in(folder: Path) -> list[Path]:
    """A folder's .txrm files, unless projections were exported beside them."""
    files = files_of(folder)
    if any(suffix(file) in _TIFF for file in files):
        return []
    found = [file for file in files if suffix(file) == _ZEISS]
    return found if len(files) - len(found) < _FEW_FILES else []


def _source(path: Path, fields: tuple[Path, ...]) -> Source:
    found: Source = import_module(f"{__name__}.{_format_of(path)}").describe(path, fields)
    return found


def _format_of(path: Path) -> str | None:
    """The module that makes a `Source` of a file or a folder."""
    if path.is_dir():
        files = files_of(path)
        if flexray.is_among(files):
            return "flexray"
        if (path / r2_gaussian.NAME).is_file() and r2_gaussian.wrote(path / r2_gaussian.NAME):
            return "r2_gaussian"
        if any(suffix(file) in _TIFF for file in files):
            return None
        # An export from an archive keeps its images further down, below a few other files.
        few = len(files) < _FEW_FILES
        sample = list(islice(walk(path), _SAMPLED)) if few else files[:: len(files) // _SAMPLED + 1]
        dicom = list(filter(_may_be_dicom, sample))
        return _dicom_format(dicom) if few or 2 * len(dicom) > len(sample) else None
    if suffix(path) == _ZEISS:
        return "zeiss"
    if suffix(path) == flexray.VECTORS or path.name.lower() in flexray.SETTINGS:
        return "flexray"
    if path.name == r2_gaussian.NAME and r2_gaussian.wrote(path):
        return "r2_gaussian"
    return _dicom_format([path]) if path.is_file() and _may_be_dicom(path) else None


def _may_be_dicom(file: Path) -> bool:
    """Whether a file is worth the time that importing pydicom takes."""
    if suffix(file) in (".dcm", ".dicom", ".ima", "") or suffix(file)[1:].isdigit():
        return True
    with reading(str(file), "scan"), file.open("rb") as opened:
        return opened.read(132)[128:] == b"DICM" and suffix(file) not in _TIFF


def _dicom_format(files: list[Path]) -> str | None:
    if not files:
        return None
    from ctcli.io.dicom.projections import format_among

    return format_among(files)
