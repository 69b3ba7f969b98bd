"""`ctcli.load_images`."""

from dataclasses import replace
from os import PathLike
from typing import Any

from ctcli.api.arguments import ArrayLike, PathName, anchored, changed_keywords, stack_of
from ctcli.api.result import Result
from ctcli.flags.simulating import Opening
from ctcli.imaging.input_units import in_hu
from ctcli.imaging.volume import Volume
from ctcli.io.volumes import open_volume, open_volumes

ImagesLike = PathName | Volume | Result | ArrayLike


def load_images(
    source: PathName | ArrayLike, *, series: str | int | None = None, input_units: str | None = None
) -> Volume:
    """Open one stack of CT images, and bring it to HU.

    Args:
        source: A DICOM file or folder, NIfTI, TIFF or .npy, `sample`, `phantom`, or an array.
        series: Which DICOM series, where there are several: its row or its UID.
        input_units: What a source holds that does not say: `hu`, `mu` for attenuation per mm,
            or HU with an offset, as in `hu+1024`.

    Returns:
        The images. `.values` is an array (slices, rows, columns) in HU, which is read on first
        use, and may be edited. `.pixel_size` is in mm, and `.placement` says where the slices
        lie in the patient. Each is None where the source does not state it.

    >>> import ctcli
    >>> images = ctcli.load_images("sample")
    >>> images.values.shape, images.pixel_size, len(images.placement.positions)
    ((1, 512, 512), (0.431, 0.431), 1)
    """
    flags = Opening.of(changed_keywords(load_images, locals()))
    images = images_of(anchored(source), flags.series, flags.input_units)
    return replace(images, name=str(source)) if isinstance(source, str | PathLike) else images


def images_of(source: Any, series: str | None = None, unit: str | None = None) -> Volume:
    """One stack of images in HU, from anything that a user may pass as images."""
    if isinstance(source, str | PathLike):
        return open_volume(str(source), series, unit)
    if isinstance(source, Result):
        return source.as_images()
    if isinstance(source, Volume):
        return source.as_edited()
    stack = stack_of(source, "the array")
    return in_hu(Volume("the array", stack.shape, stack.read), unit)


def all_images_of(source: Any, unit: str | None = None) -> list[Volume]:
    """Every stack of images below a folder, or in a list of anything that holds images."""
    if isinstance(source, list | tuple):
        return [volume for item in source for volume in all_images_of(item, unit)]
    if isinstance(source, str | PathLike):
        return open_volumes(str(source), unit)
    return [images_of(source, unit=unit)]
