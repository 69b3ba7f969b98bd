"""Opening images, whatever their format."""

import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ctcli.base import inputs
from ctcli.base.errors import InputError, warn
from ctcli.imaging import phantom, units
from ctcli.imaging.input_units import in_hu
from ctcli.imaging.volume import Volume
from ctcli.io import readers
from ctcli.io.folders import suffix, walk
from ctcli.io.readers import frames
from ctcli.io.readers.stored import NoImagesError

if TYPE_CHECKING:
    from ctcli.io.dicom.series import Series

ARRAY_SUFFIXES = (*readers.FORMATS, *readers.HDF5)
_SINOGRAM = re.compile(r"(?<![a-z])(sino(grams?|s)?|observations?)(?![a-z])", re.IGNORECASE)
_FBP = re.compile(r"(?<![a-z])fbp(?![a-z])", re.IGNORECASE)


def open_volume(source: str | Path, series: str | None = None, unit: str | None = None) -> Volume:
    """One stack of images, in HU.

    `series` chooses among several in a DICOM folder or an HDF5 file, and `unit` serves a file that
    states none.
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
        return _open_array(path, series)
    from ctcli.io.dicom.series import choose

    files = list(walk(path)) if path.is_dir() else [path]
    slices = frames.files_in(path) if path.is_dir() else []
    slices = [file for file in slices if readers.format_of(file) in ("tiff", "png")]
    if found := _find_series(path, files, required=not slices):
        return choose(path, found, series).volume(str(source))
    if readers.format_of(frames.series(slices, quiet=True)[0]) == "png":
        return _open_pictures(path, slices)
    from ctcli.io.tiff import TiffStack

    return TiffStack.open(path).volume(str(path))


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
    files = list(walk(path)) if path.is_dir() else [path]
    arrays = [f for f in files if suffix(f) in ARRAY_SUFFIXES and not f.name.startswith(".")]
    found = _find_series(path, sorted(set(files) - set(arrays)), required=not arrays)
    pictures = [file for file in arrays if suffix(file) == ".png"]
    arrays = [file for file in arrays if suffix(file) != ".png"]
    if not found and not arrays:  # beside other images, PNG files are previews
        folders = dict.fromkeys(file.parent for file in pictures)
        return [_open_pictures(f, [p for p in pictures if p.parent == f]) for f in folders]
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
    return [*volumes, *_open_arrays(arrays, alone=not volumes)]


def is_named_sinogram(path: Path) -> bool:
    """Whether a file's name says that it holds sinograms."""
    return bool(_SINOGRAM.search(path.name))


def could_be_volume(path: Path) -> bool:
    """Whether a batch should try a folder's entry as images."""
    from ctcli.io.dicom.frames import looks_like_dicom

    if path.is_file() and suffix(path) in readers.HDF5:
        with suppress(InputError), inputs.recording(False):  # reading it will report any damage
            return bool(_open_arrays([path], alone=False))
    if path.is_dir() or suffix(path) in (*ARRAY_SUFFIXES, ".dcm", ".ima"):
        return path.is_dir() or suffix(path) != ".png"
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


def _open_array(path: Path, dataset: str | None = None) -> Volume:
    kind = readers.format_of(path)
    if kind == "tiff":
        from ctcli.io.tiff import TiffStack

        return TiffStack.open(path).volume(str(path))
    if kind == "nifti":
        from ctcli.io import nifti

        return nifti.read(path)
    if kind is None:
        from ctcli.io.hdf5 import images

        return images.read(path, dataset).volume()
    if kind == "png":
        return _open_pictures(path, [path])
    from ctcli.io.sinograms import is_sinogram

    if kind == "npy" and is_sinogram(path):
        raise InputError(
            f"{path}: its JSON says that this is a sinogram, not an image. Use `ctcli reconstruct`."
        )
    return readers.read(path).volume()


def _open_arrays(files: list[Path], alone: bool) -> list[Volume]:
    """The images in each file. HDF5 files that hold none are passed over, unless that is all."""
    volumes, refusals = [], []
    for file in files:
        try:
            volumes.append(_open_array(file))
        except NoImagesError as refusal:
            refusals.append(refusal)
    if refusals and alone and not volumes:
        raise refusals[0]
    return volumes


def _open_pictures(name: Path, files: list[Path]) -> Volume:
    """PNG files as one stack of slices."""
    from ctcli.io.readers.png import is_preview

    if is_preview((files := frames.series(files))[0]):
        raise InputError(
            f"{files[0]}: ctcli drew it to be looked at, so it does not hold the values. Pass "
            "images in another format."
        )
    stack = frames.stack_of(files)
    return Volume(str(name), stack.shape, stack.read)


def _find_series(path: Path, files: list[Path], required: bool) -> list["Series"]:
    """The DICOM series among some files. A lone file that is not DICOM is of no known format."""
    from ctcli.io.dicom.frames import looks_like_dicom
    from ctcli.io.dicom.series import find_series

    if path.is_dir() or suffix(path) in (".dcm", ".ima") or looks_like_dicom(path):
        return find_series(path, files, required=required)
    readers.refuse_pickle(path)
    if found := find_series(path, files, required=False):
        return found
    raise InputError(
        f"{path}: ctcli does not know this format as images. It reads DICOM, "
        f"{', '.join(ARRAY_SUFFIXES)}, and folders of DICOM, TIFF or PNG."
    )
