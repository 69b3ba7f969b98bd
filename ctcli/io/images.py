"""Writing reconstructed images. The output's name picks the format."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from ctcli.base.errors import InputError
from ctcli.imaging.display import Window
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io import atomic, npy, stream
from ctcli.io.folders import suffix
from ctcli.io.layout import Layout

FORMATS = {
    ".npy": "npy",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".png": "png",
    ".dcm": "dicom",
}


@dataclass(frozen=True)
class Destination:
    """Where images go, and in which form. `like` and `series` name a series to file them with."""

    name: str
    force: bool = False
    units: str = "hu"
    window: Window | None = None
    like: str | None = None
    series: str | None = None
    dtype: str | None = None

    def __post_init__(self) -> None:
        if format_of(self.name) not in ("dicom", "series") and self.like:
            raise InputError(
                f"{self.name}: --like applies to DICOM output. End the name in .dcm or /."
            )

    def check(self) -> None:
        """Refuse, before the work starts, an output that could not be written."""
        kind = format_of(self.name)
        if kind == "stream":
            stream.check_output(sys.stdout.buffer)
        else:
            atomic.Target(Path(self.name), self.force, folder=kind == "series").check()

    def write(
        self, scan: ScanData, model: str, slices: Iterable[Array], record: Callable[[], str]
    ) -> None:
        """Write a scan's slices, which are in this destination's units."""
        write(self.name, self.layout(scan, model, record), slices, self.force)

    def layout(self, scan: ScanData, model: str, record: Callable[[], str]) -> Layout:
        """What the writer is told of a scan's image."""
        patient, placement = None, None
        if self.like:
            from ctcli.io.dicom.like import read_like

            patient, placement = read_like(self.like, self.series, scan)
        return Layout(
            shape=(len(scan.image_slices), *scan.geometry.image_size),
            pixel_size=scan.geometry.pixel_size,
            placement=placement or scan.placed(),
            model=model,
            views=scan.geometry.views,
            units=self.units,
            window=self.window,
            like=patient,
            is_volume=scan.is_volume,
            record=record,
        )


def format_of(output: str) -> str:
    """The format that an output's name asks for."""
    if output == "-":
        return "stream"
    if output.endswith(("/", os.sep)):
        return "series"
    if suffix(Path(output)) not in FORMATS:
        raise InputError(
            f"{output}: unknown output format. End the name in {', '.join(FORMATS)}, or in / for "
            "a DICOM series."
        )
    return FORMATS[suffix(Path(output))]


def write(output: str, layout: Layout, slices: Iterable[Array], force: bool = False) -> None:
    """Write slices as they come, in the format that the name asks for."""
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
