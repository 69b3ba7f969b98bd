"""Opening a scan, whatever its format."""

import re
import sys
from dataclasses import replace
from importlib import import_module
from itertools import islice
from pathlib import Path

from ctcli.base import limits
from ctcli.base.errors import InputError, warn
from ctcli.flags.frames import RawFrames
from ctcli.io import npy, scanners, sinograms, stream
from ctcli.io.folders import suffix, walk, without
from ctcli.io.measurement import Choice, Measurement, Stack

_CONTAINERS = dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nx5"), "hdf5")
_CONTAINERS |= {".npz": "npz", ".mat": "matlab"}
_TIFF = (".tif", ".tiff")
SUFFIXES = (*npy.SUFFIXES, *_TIFF, *_CONTAINERS, *scanners.SUFFIXES)

_FIELD_NAMES = {
    "flat": re.compile(r"(?<![a-z])(flats?|flatfield|white|openbeam)(?![a-z])"),
    "dark": re.compile(r"(?<![a-z])(darks?|darkfield)(?![a-z])"),
}


def open_measurement(
    source: str, has_geometry: bool = False, choice: Choice | None = None
) -> Measurement:
    """The scan in a file, in a folder or on stdin."""
    path, choice = Path(source), choice or Choice()
    if suffix(path) in _CONTAINERS and path.is_file():
        found = import_module(f"ctcli.io.{_CONTAINERS[suffix(path)]}").read(path, choice)
    elif choice.dataset is not None and (source == "-" or path.exists()):
        raise InputError(
            f"{source}: --dataset names an array in a .mat, .npz or HDF5 file. Leave it out."
        )
    elif source == "-":
        incoming = stream.receive(sys.stdin.buffer, "sinograms")
        description = sinograms.parse_description(incoming.document) if incoming.document else None
        data = Stack(incoming.shape, incoming.read)
        found = Measurement(stream.NAME, data, description, streamed=True)
    elif described := scanners.find(path, has_geometry):
        found = scanners.read(described, choice.fields, has_geometry)
    elif path.is_dir():
        found = _open_folder(source, choice.fields)
    else:
        found = Measurement(source, open_stack(path))
        if suffix(path) in npy.SUFFIXES:
            found = replace(found, description=sinograms.read_description(path, has_geometry))
    limits.check_sinogram(found.name, *found.data.shape)
    return found


def could_be_scan(path: Path) -> bool:
    """Whether a batch should try a folder's entry as a scan."""
    if scanners.is_scan(path):
        return True
    if path.is_dir():
        return any(suffix(file) in (*_TIFF, *scanners.NIKON) for file in path.iterdir())
    return suffix(path) in SUFFIXES and suffix(path) != ".log"


def open_frames(files: list[Path], raw: RawFrames | None = None) -> Stack:
    """The pages of some files of one format, in the order of the numbers in their names."""
    from ctcli.io.tiff import TiffStack

    if frames := scanners.dicom_frames(files):
        return frames
    pages = TiffStack.of(files)
    return Stack(pages.shape, pages.read)


def open_stack(path: Path, raw: RawFrames | None = None) -> Stack:
    """A bare array: .npy, TIFF, or a folder of TIFF files."""
    if not path.exists():
        is_image = str(path) in ("sample", "phantom")
        hint = f"Run `ctcli simulate {path}` first." if is_image else "Check the path."
        raise InputError(f"{path}: no such file or folder. {hint}")
    if frames := scanners.dicom_frames([path]):
        return frames
    if path.is_dir() or suffix(path) in _TIFF:
        from ctcli.io.tiff import TiffStack

        pages = TiffStack.open(path)
        return Stack(pages.shape, pages.read)
    if suffix(path) not in npy.SUFFIXES:
        raise InputError(
            f"{path}: a sinogram's name ends in {', '.join(SUFFIXES)}. For images, run `ctcli "
            "simulate` first."
        )
    array = npy.NpyFile.open(path)
    return Stack(array.shape, array.read)


def _open_folder(source: str, given: tuple[Path, ...]) -> Measurement:
    """Open a folder of TIFF files, less those that are `given` or named as flat or dark fields.

    Where only such fields lie in the folder, the scan is in its one subfolder of TIFF files.
    """
    from ctcli.io.tiff import TiffStack, files_in

    def stack(part: list[Path]) -> Stack:
        pages = TiffStack.of(part)
        return Stack(pages.shape, pages.read)

    folder = Path(source)
    files = files_in(folder)
    if not files and _holds_dicom(folder):
        raise InputError(
            f"{source}: it holds DICOM images, and this command takes a sinogram. Run `ctcli "
            f"simulate {source}` first."
        )
    others = without(files, given)
    fields = {
        part: named
        for part, name in _FIELD_NAMES.items()
        if (named := [file for file in others if name.search(file.stem.lower())])
    }
    views = sorted(set(others).difference(*fields.values()))
    if files and not views:
        below = [files_in(entry) for entry in folder.iterdir() if entry.is_dir()]
        below = [inside for inside in below if without(inside, given)]
        if len(below) == 1:
            views = without(below[0], given)
            files, others = files + below[0], others + views
    left_out = sorted(set(files) - set(others))
    if left_out and not views:
        raise InputError(
            f"{source}: without the flat and dark fields, it holds no TIFF files. Check --flat "
            "and --dark."
        )
    if not views:
        return Measurement(source, open_stack(folder))
    for part, named in fields.items():
        more = f" and {len(named) - 1} more" * (len(named) > 1)
        warn(f"{source}: by its name, {min(named).name}{more} is taken as the {part} field.")
    flat, dark = (stack(fields[part]) if part in fields else None for part in _FIELD_NAMES)
    named_field = stack(left_out[:1]) if left_out else None
    return Measurement(source, stack(views), flat=flat, dark=dark, named_field=named_field)


def _holds_dicom(folder: Path) -> bool:
    from ctcli.io.dicom.frames import looks_like_dicom

    return any(map(looks_like_dicom, islice(walk(folder), 20)))
