"""Opening a scan, whatever its format."""

import re
import sys
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from ctcli.base import inputs, limits, progress
from ctcli.base.errors import InputError
from ctcli.flags.frames import RawFrames
from ctcli.imaging.input_units import has_air_in_hu
from ctcli.io import npy, readers, scanners, sinograms, stream
from ctcli.io.folders import suffix, walk, without
from ctcli.io.measurement import Choice, Measurement, Stack
from ctcli.io.readers import frames
from ctcli.io.readers.stored import Stored
from ctcli.io.volumes import is_named_sinogram

_CONTAINERS = dict.fromkeys(readers.HDF5, "hdf5") | {".npz": "npz", ".mat": "matlab"}
SUFFIXES = (*readers.FORMATS, *_CONTAINERS, *scanners.SUFFIXES)
_WITH_HEADERS = ("nifti", "nrrd", "metaimage", "mrc")  # they may state a pitch or a unit
_FEWEST_VIEWS = 8  # fewer numbered files in a folder are not taken for a scan unasked
_PEEKED = 2**24  # values of a compressed file that are unpacked to tell what it holds
_RAW_ADVICE = "For headerless frames, pass --raw TYPE:ROWSxCOLUMNS."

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
        if suffix(path) in readers.HDF5 and not choice.dataset and _is_hdf5_image(path):
            raise _images_refusal(source, "images")
        found = import_module(f"ctcli.io.{_CONTAINERS[suffix(path)]}").read(path, choice)
    elif choice.dataset is not None and (source == "-" or path.exists()):
        raise InputError(
            f"{source}: --dataset names an array in a .mat, .npz or HDF5 file. Leave it out."
        )
    elif source == "-":
        incoming = stream.receive(sys.stdin.buffer, "sinograms")
        description = sinograms.parse_description(incoming.document) if incoming.document else None
        data = Stack(incoming.shape, incoming.read, dtype=incoming.dtype)
        found = Measurement(stream.NAME, data, description, streamed=True)
    elif described := scanners.find(path, has_geometry):
        found = scanners.read(described, choice.fields, has_geometry)
    elif path.is_dir():
        found = _open_folder(source, choice)
    else:
        found = _open_file(source, has_geometry, choice.raw)
    first, second, columns = found.data.shape
    rows, views = (second, first) if found.projections else (first, second)
    is_helix = found.corrections or (found.description and found.description.geometry.is_helix)
    limits.check_sinogram(found.name, rows, views, columns, bool(is_helix))
    return found


def could_be_scan(path: Path, raw: RawFrames | None = None) -> bool:
    """Whether a batch should try a folder's entry as a scan."""
    if scanners.is_scan(path):
        return True
    kind = frames.format_of(path, raw)
    try:
        with inputs.recording(False):
            if path.is_dir():
                return _holds_scan(path, raw)
            if kind in _WITH_HEADERS:
                return not _holds_images(readers.read(path))
            if suffix(path) in readers.HDF5:
                return not _is_hdf5_image(path)
    except InputError:  # reading it will report this
        return True
    return kind == "raw" or (suffix(path) in SUFFIXES and suffix(path) not in (".log", ".png"))


def open_frames(files: list[Path], raw: RawFrames | None = None) -> Stack:
    """The pages of some files, in the order of the numbers in their names."""
    if dicom := scanners.dicom_frames(files):
        return dicom
    for file in files:
        if not frames.format_of(file, raw):
            raise _unknown(file, tuple(readers.FORMATS))
    return frames.stack_of(files, raw)


def open_stack(path: Path, raw: RawFrames | None = None) -> Stack:
    """A bare array: a file in one of the general formats, or a folder of them."""
    _check_exists(path)
    if not path.is_dir():
        return open_frames([path], raw)
    if dicom := scanners.dicom_frames([path]):
        return dicom
    if not (files := frames.series(frames.files_in(path, raw), raw)):
        raise _no_frames(path)
    return open_frames(files, raw)


def _check_exists(path: Path) -> None:
    if not path.exists():
        is_image = str(path) in ("sample", "phantom")
        hint = f"Run `ctcli simulate {path}` first." if is_image else "Check the path."
        raise InputError(f"{path}: no such file or folder. {hint}")


def _open_file(source: str, has_geometry: bool, raw: RawFrames | None) -> Measurement:
    """Open one array. Of these formats, only MRC says that its planes are projections."""
    _check_exists(path := Path(source))
    if not (kind := frames.format_of(path, raw)):
        raise _unknown(path, SUFFIXES)
    if kind not in _WITH_HEADERS:
        data = open_frames([path], raw)
        described = sinograms.read_description(path, has_geometry) if kind == "npy" else None
        return Measurement(source, data, described)
    if _holds_images(stored := readers.read(path)):
        raise _images_refusal(source, "images")
    stated: dict[str, Any] = {"detector_spacing": stored.pitch} if stored.pitch else {}
    if kind != "mrc" or stored.stack.shape[0] == 1:
        return Measurement(source, stored.stack, stated=stated, panel=stored.panel())
    from ctcli.io.readers import mrc

    stated |= {"angles": angles} if (angles := mrc.tilt_angles(path)) else {}
    return Measurement(source, mrc.unshifted(stored), stated=stated, projections=True)


def _open_folder(source: str, choice: Choice) -> Measurement:
    """Open a folder of frames, less those that are given or named as flat or dark fields.

    Where only such fields lie in the folder, the scan is in its one subfolder of frames.
    """
    folder, raw = Path(source), choice.raw
    files = frames.files_in(folder, raw)
    others = without(files, choice.fields)
    fields = {
        part: named
        for part, name in _FIELD_NAMES.items()
        if (named := [file for file in others if name.search(file.stem.lower())])
    }
    views = sorted(set(others).difference(*fields.values()))
    are_strays = len(views) < _FEWEST_VIEWS and all(suffix(file) == ".png" for file in views)
    if len(files) > len(views) and are_strays:
        below = [frames.files_in(entry, raw) for entry in folder.iterdir() if entry.is_dir()]
        below = [inside for inside in below if without(inside, choice.fields)]
        if len(below) == 1:
            views = without(below[0], choice.fields)
            files, others = files + below[0], others + views
    left_out = sorted(set(files) - set(others))
    if left_out and not views:
        raise InputError(
            f"{source}: without the flat and dark fields, it holds no frames. Check --flat and "
            "--dark."
        )
    if not views:  # every file is named like a field, so the word is part of the scan's name
        views, fields = files, {}
    views = frames.series(views, raw)
    kind = frames.format_of(views[0], raw) if views else None
    if kind not in ("tiff", "raw") and len(views) < _FEWEST_VIEWS and _holds_dicom(folder):
        raise _images_refusal(source, "DICOM images")
    if not views:
        raise _no_frames(folder)
    if kind not in ("tiff", "raw") and not _are_views(views):
        raise InputError(
            f"{source}: its files, such as {views[0].name}, are not one view each. Pass one file. "
            "For a folder of scans, put {name} in the output's name."
        )
    fields = {part: kept for part, named in fields.items() if (kept := _data(named, kind, raw))}
    for part, named in fields.items():
        more = f" and {len(named) - 1} more" * (len(named) > 1)
        progress.say(
            f"{source}: by its name, {min(named).name}{more} {'are' if more else 'is'} taken as "
            f"the {part} field."
        )
    flat, dark = (open_frames(fields[n], raw) if n in fields else None for n in _FIELD_NAMES)
    named_field = open_frames(left_out[:1], raw) if left_out else None
    return Measurement(
        source,
        open_frames(views, raw),
        flat=flat,
        dark=dark,
        projections=kind != "tiff",
        named_field=named_field,
    )


def _data(fields: list[Path], kind: str | None, raw: RawFrames | None) -> list[Path]:
    """The fields in the views' own format, or else those that are no PNG previews."""
    alike = [file for file in fields if frames.format_of(file, raw) == kind]
    return alike or [file for file in fields if suffix(file) != ".png"]


def _are_views(files: list[Path]) -> bool:
    """Whether these files are a view each, and not scans or ctcli's own pictures."""
    first = files[0]
    if readers.format_of(first) == "png":
        from ctcli.io.readers.png import is_preview

        return len(files) > 1 and not is_preview(first)
    is_sinogram = is_named_sinogram(first) or sinograms.is_sinogram(first)
    return len(files) > 1 and not is_sinogram and readers.read(first).stack.shape[0] == 1


def _holds_scan(folder: Path, raw: RawFrames | None) -> bool:
    if any(suffix(file) in scanners.NIKON for file in folder.iterdir()):
        return True
    files = frames.files_in(folder, raw)
    if any(frames.format_of(file, raw) in ("tiff", "raw") for file in files):
        return True
    views = frames.series(files, raw, quiet=True)
    return len(views) >= _FEWEST_VIEWS and _are_views(views)


def _holds_images(stored: Stored) -> bool:
    """Whether an array is labelled as images, or has its air at -1000 as images in HU do."""
    if stored.unit or readers.format_of(stored.path) == "mrc":  # whose counts may be signed
        return stored.unit is not None
    (planes, rows, columns), stack = stored.stack.shape, stored.stack
    reach = max(1, _PEEKED // (rows * columns)) if stack.uncopied else planes
    return has_air_in_hu(stack.for_pass().read(min(planes // 2, reach)))


def _is_hdf5_image(path: Path) -> bool:
    from ctcli.io.hdf5.images import states_images

    return states_images(path)


def _holds_dicom(folder: Path) -> bool:
    from ctcli.io.dicom.frames import looks_like_dicom

    return any(map(looks_like_dicom, islice(walk(folder), 20)))


def _images_refusal(source: object, what: str) -> InputError:
    return InputError(
        f"{source}: it holds {what}, and this command takes a sinogram. Run `ctcli simulate "
        f"{source}` first."
    )


def _unknown(path: Path, endings: tuple[str, ...]) -> InputError:
    """The error for a file in none of the formats of scans."""
    from ctcli.io.dicom.frames import looks_like_dicom

    readers.refuse_pickle(path)
    if looks_like_dicom(path):
        return _images_refusal(path, "DICOM images")
    return InputError(
        f"{path}: ctcli does not know this format. It reads DICOM, {', '.join(endings)}. "
        f"{_RAW_ADVICE}"
    )


def _no_frames(folder: Path) -> InputError:
    if pickles := [file for file in sorted(folder.iterdir()) if suffix(file) in readers.PICKLES]:
        return npy.pickle_refusal(pickles[0])
    return InputError(
        f"{folder}: it holds no frames in TIFF, PNG, .npy or another known format. {_RAW_ADVICE} "
        "For a folder of scans, put {name} in the output's name."
    )
