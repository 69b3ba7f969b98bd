"""Opening images, whatever their format."""

import sys
from pathlib import Path

from ctcli import phantom
from ctcli.errors import InputError
from ctcli.io.folders import suffix, walk
from ctcli.volume import Volume

ARRAY_SUFFIXES = (".npy", ".nii", ".nii.gz", ".tif", ".tiff")


def open_volume(source: str | Path, series: str | None = None) -> Volume:
    """One stack of images. `series` chooses among several in a DICOM folder."""
    if str(source) == "-":
        from ctcli.io import stream

        return stream.read_volume(sys.stdin.buffer)
    path = locate(source)
    if path is None:
        image = phantom.head()
        return Volume(
            "phantom", (1, phantom.SIZE, phantom.SIZE), lambda _: image, (phantom.PIXEL_SIZE,) * 2
        )
    if path.is_file() and suffix(path) in ARRAY_SUFFIXES:
        return _open_array(path)
    from ctcli.io.dicom.series import choose, find_series

    found = find_series(path, walk(path) if path.is_dir() else [path])
    return choose(path, found, series).volume(str(source))


def open_volumes(source: str | Path) -> list[Volume]:
    """Every stack of images in a file or below a folder."""
    path = locate(source)
    if path is None or (path.is_file() and suffix(path) in ARRAY_SUFFIXES):
        return [open_volume(source)]
    from ctcli.io.dicom.series import find_series

    files = list(walk(path)) if path.is_dir() else [path]
    arrays = [f for f in files if suffix(f) in ARRAY_SUFFIXES and not f.name.startswith(".")]
    found = find_series(path, sorted(set(files) - set(arrays)), required=not arrays)
    names = [
        str(source) if len(found) == 1 else str(series.frames[0].path.parent) for series in found
    ]
    names = [
        f"{name}#{names[: n + 1].count(name)}" if names.count(name) > 1 else name
        for n, name in enumerate(names)
    ]
    return [series.volume(name) for series, name in zip(found, names, strict=True)] + [
        _open_array(f) for f in arrays
    ]


def could_be_volume(path: Path) -> bool:
    from ctcli.io.dicom.frames import looks_like_dicom

    named = suffix(path) in (*ARRAY_SUFFIXES, ".dcm", ".ima")
    return (
        path.is_dir()
        or named
        or (path.is_file() and path.name != "DICOMDIR" and looks_like_dicom(path))
    )


def locate(source: str | Path) -> Path | None:
    """The path that a name means, or None for the analytic phantom."""
    path = Path(source)
    if str(source) and path.exists():
        return path
    if str(source) == "phantom":
        return None
    if str(source) == "sample":
        import pydicom

        return Path(pydicom.__file__).parent / "data" / "test_files" / "J2K_pixelrep_mismatch.dcm"
    raise InputError(f"{source}: no such file or folder. Check the path, or try `sample`.")


def _open_array(path: Path) -> Volume:
    if suffix(path).startswith(".nii"):
        from ctcli.io import nifti

        return nifti.read(path)
    if suffix(path) == ".npy":
        from ctcli.io.npy import NpyFile
        from ctcli.io.sinograms import is_sinogram

        if is_sinogram(path):
            raise InputError(
                f"{path}: its JSON says that this is a sinogram, not an image. Use `ctcli "
                "reconstruct`."
            )
        array = NpyFile.open(path)
        return Volume(str(path), array.shape, array.read)
    from ctcli.io.tiff import TiffStack

    stack = TiffStack.open(path)
    return Volume(str(path), stack.shape, stack.read, stack.pixel_size)
