"""Opening images, whatever their format."""

import re
import sys
from pathlib import Path

from ctcli.base.errors import InputError, warn
from ctcli.imaging import phantom, units
from ctcli.imaging.input_units import in_hu
from ctcli.imaging.volume import Volume
from ctcli.io.folders import suffix, walk

_TIFF = (".tif", ".tiff")
ARRAY_SUFFIXES = (".npy", ".npy.gz", ".nii", ".nii.gz", *_TIFF)
_SINOGRAM = re.compile(r"(?<![a-z])sino(grams?|s)?(?![a-z])", re.IGNORECASE)
_FBP = re.compile(r"(?<![a-z])fbp(?![a-z])", re.IGNORECASE)


def open_volume(source: str | Path, series: str | None = None, unit: str | None = None) -> Volume:
    """One stack of images, in HU.

    `series` chooses among several in a DICOM folder, and `unit` serves a file that states none.
    """
    return in_hu(open_stored(source, series), unit)


def open_stored(source: str | Path, series: str | None = None) -> Volume:
    """One stack of images, in its file's own unit."""
    if str(source) == "-":
        from ctcli.io import stream

        return stream.read_volume(sys.stdin.buffer)
    path = locate(source)
    if path is None:
        image, size = phantom.head(), (phantom.PIXEL_SIZE,) * 2
        return Volume("phantom", (1, phantom.SIZE, phantom.SIZE), lambda _: image, size, unit="hu")
    if path.is_file() and suffix(path) in ARRAY_SUFFIXES:
        return _open_array(path)
    from ctcli.io.dicom.series import choose, find_series

    files = list(walk(path)) if path.is_dir() else [path]
    has_tiff = any(file.parent == path and suffix(file) in _TIFF for file in files)
    if found := find_series(path, files, required=not has_tiff):
        return choose(path, found, series).volume(str(source))
    return _open_array(path)


def open_volumes(source: str | Path, unit: str | None = None) -> list[Volume]:
    """Every stack of images in a file or below a folder, in HU."""
    volumes = open_all_stored(source)
    usable = [v for v in volumes if v.unit in (None, "hu", units.UNLABELLED, *units.PER_MM)]
    for volume in volumes if usable else ():
        if volume not in usable:
            warn(f"{volume.name}: skipped, because its values are in {volume.unit} and not HU.")
    return [in_hu(volume, unit) for volume in usable or volumes]


def open_all_stored(source: str | Path) -> list[Volume]:
    """Every stack of images in a file or below a folder, each in its file's own unit."""
    path = locate(source)
    if path is None or (path.is_file() and suffix(path) in ARRAY_SUFFIXES):
        return [open_stored(source)]
    from ctcli.io.dicom.series import find_series

    files = list(walk(path)) if path.is_dir() else [path]
    arrays = [f for f in files if suffix(f) in ARRAY_SUFFIXES and not f.name.startswith(".")]
    found = find_series(path, sorted(set(files) - set(arrays)), required=not arrays)
    derived = [file for file in arrays if is_named_sinogram(file) or _FBP.search(file.name)]
    if derived and (found or len(derived) < len(arrays)):
        shown = ", ".join(file.name for file in derived[:4]) + ", ..." * (len(derived) > 4)
        warn(f"{source}: skipped {shown}, which by their names are sinograms or FBP images.")
        arrays = [file for file in arrays if file not in derived]
    names = [
        str(source) if len(found) == 1 else str(series.frames[0].path.parent) for series in found
    ]
    names = [
        f"{name}#{names[: n + 1].count(name)}" if names.count(name) > 1 else name
        for n, name in enumerate(names)
    ]
    volumes = [series.volume(name) for series, name in zip(found, names, strict=True)]
    return [*volumes, *map(_open_array, arrays)]


def is_named_sinogram(path: Path) -> bool:
    """Whether a file's name says that it holds sinograms."""
    return bool(_SINOGRAM.search(path.name))


def could_be_volume(path: Path) -> bool:
    """Whether a batch should try a folder's entry as images."""
    from ctcli.io.dicom.frames import looks_like_dicom

    if path.is_dir() or suffix(path) in (*ARRAY_SUFFIXES, ".dcm", ".ima"):
        return True
    return path.is_file() and path.name != "DICOMDIR" and looks_like_dicom(path)


def locate(source: str | Path) -> Path | None:
    """The path that a name means, or None for the analytic phantom."""
    path = Path(source)
    if str(source) and path.exists():
        return path
    if str(source) == "phantom":
        return None
    if str(source) == "sample":
        from ctcli.io.dicom.frames import pydicom  # imported there with care for GDCM

        package = Path(pydicom.__file__).parent
        return package / "data" / "test_files" / "J2K_pixelrep_mismatch.dcm"
    raise InputError(f"{source}: no such file or folder. Check the path, or try `sample`.")


def _open_array(path: Path) -> Volume:
    if path.is_dir() or suffix(path) in _TIFF:
        from ctcli.io.tiff import TiffStack

        return TiffStack.open(path).volume(str(path))
    if suffix(path).startswith(".nii"):
        from ctcli.io import nifti

        return nifti.read(path)
    from ctcli.io.npy import NpyFile
    from ctcli.io.sinograms import is_sinogram

    if is_sinogram(path):
        raise InputError(
            f"{path}: its JSON says that this is a sinogram, not an image. Use `ctcli reconstruct`."
        )
    array = NpyFile.open(path)
    return Volume(str(path), array.shape, array.read)
