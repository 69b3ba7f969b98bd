"""Writing reconstructed images. The output's name picks the format."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ctcli.errors import InputError
from ctcli.io import atomic, npy, stream
from ctcli.io.folders import suffix
from ctcli.volume import Array, Placement
from ctcli.windows import Window

if TYPE_CHECKING:
    from pydicom import Dataset

_FORMATS = {
    ".npy": "npy",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".png": "png",
    ".dcm": "dicom",
}


@dataclass(frozen=True)
class Layout:
    """All that a writer needs before the first slice is ready."""

    shape: tuple[int, int, int]
    pixel_size: tuple[float, float]
    placement: Placement
    model: str
    views: int
    units: str = "hu"
    window: Window | None = None
    like: "Dataset | None" = None

    @property
    def description(self) -> str:
        return f"ctcli {self.model}, {self.views} views, research only"

    @property
    def slice_spacing(self) -> float:
        steps = np.diff(np.array(self.placement.positions) @ self.placement.normal)
        typical = abs(float(np.median(steps))) if len(steps) else 0
        return typical or self.placement.thickness or self.pixel_size[0]


def format_of(output: str) -> str:
    if output == "-":
        return "stream"
    if output.endswith(("/", os.sep)):
        return "series"
    if suffix(Path(output)) not in _FORMATS:
        raise InputError(
            f"{output}: unknown output format. End the name in {', '.join(_FORMATS)}, or in / for "
            "a DICOM series."
        )
    return _FORMATS[suffix(Path(output))]


def check_output(output: str, force: bool) -> None:
    kind = format_of(output)
    if kind == "stream":
        stream.check_output(sys.stdout.buffer)
    else:
        atomic.Target(Path(output), force, folder=kind == "series").check()


def write(output: str, layout: Layout, slices: Iterable[Array], force: bool = False) -> None:
    kind = format_of(output)
    if kind == "stream":
        header: dict[str, object] = {
            "pixel_size": layout.pixel_size,
            "placement": layout.placement.model_dump(),
        }
        if layout.units != "hu":
            header |= {"format_version": 2, "units": layout.units}
        stream.send(sys.stdout.buffer, "images", header, layout.shape, slices)
        return
    with atomic.staging(atomic.Target(Path(output), force, kind == "series")) as (draft,):
        if kind == "npy":
            with draft.open("wb") as file:
                npy.write(file, layout.shape, slices)
        elif kind in ("dicom", "series"):
            from ctcli.io.dicom import writer

            (writer.write_file if kind == "dicom" else writer.write_series)(draft, layout, slices)
        else:
            import_module(f"ctcli.io.{kind}").write(draft, layout, slices)
