"""Writing reconstructed images. The output's name picks the format."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from uuid import UUID, uuid4

from ctcli.base.errors import InputError, warn
from ctcli.imaging.display import Window
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.io import atomic, stream
from ctcli.io.folders import suffix
from ctcli.io.layout import Layout
from ctcli.io.writers import integers, pairs, slice_names

FORMATS = {
    ".npy": "npy",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".nrrd": "nrrd",
    ".mha": "metaimage",
    ".mhd": "metaimage",
    ".mrc": "mrc",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".vgi": "vgi",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".png": "png",
    ".dcm": "dicom",
}
_WITH_RAW_FILE = (".mhd", ".vgi")
# The modules that lie outside ctcli.io.writers.
_MODULES = {"nifti": "nifti", "tiff": "tiff", "png": "png"}
_MODULES |= dict.fromkeys(("dicom", "series"), "dicom.ownership")
_FIXED_TYPES = {"stream": "a stream is always float32"}
_FIXED_TYPES |= dict.fromkeys(("dicom", "series"), "DICOM always has 16 bits with their own scale")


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
    study: UUID = field(default_factory=uuid4, compare=False)  # as `Layout` has it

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
        elif kind == "tiff_slices":  # which files it has is known only with the scan
            atomic.Target(Path(self.name)).check()
        else:
            for target in _targets(self.name, self.force):
                target.check()

    def check_for_run(self, is_dry: bool) -> None:
        """As `check`, but a dry run is only warned of an output that --force would replace."""
        try:
            self.check()
        except InputError as error:
            if not is_dry:
                raise
            replace(self, force=True).check()
            warn(str(error))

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
        first, whole_count = scan.place_in_whole
        return Layout(
            shape=scan.result_shape,
            pixel_size=scan.geometry.pixel_size,
            placement=scan.placed(placement),
            model=model,
            views=scan.geometry.views,
            units=self.units,
            window=self.window,
            like=patient,
            is_volume=scan.is_volume,
            record=record,
            dtype=self.dtype,
            first=first,
            whole_count=whole_count,
            is_measured=not scan.simulated,
            study=self.study,
        )


def format_of(output: str) -> str:
    """The format that an output's name asks for."""
    if output == "-":
        return "stream"
    if slice_names.is_pattern(output):
        slice_names.SliceNames.of(output)
        return "tiff_slices"
    if output.endswith(("/", os.sep)):
        return "series"
    if suffix(Path(output)) not in FORMATS:
        raise InputError(
            f"{output}: unknown output format. End the name in {', '.join(FORMATS)}, or in / for "
            "a DICOM series."
        )
    return FORMATS[suffix(Path(output))]


def module_of(kind: str) -> ModuleType:
    """The module that finds the record in a format. It writes the format too, but for DICOM."""
    return import_module(f"ctcli.io.{_MODULES.get(kind, f'writers.{kind}')}")


def parts_present(output: str, slices: str | None = None) -> list[bool]:
    """Whether each of an output's files is there. `slices` is the checked `--slices`."""
    if slice_names.is_pattern(output):
        wanted = slice(*(int(end) if end else None for end in (slices or ":").split(":")))
        files = module_of("tiff_slices").files(output, wanted)
    elif Path(output).is_dir():
        return [any(Path(output).iterdir())]
    else:
        files = [target.path for target in _targets(output, False)]
    return [file.is_file() and file.stat().st_size > 0 for file in files] or [False]


def _targets(output: str, force: bool) -> list[atomic.Target]:
    path, kind = Path(output), format_of(output)
    if kind != "series" and suffix(path) in _WITH_RAW_FILE:
        return pairs.targets(path, module_of(kind).raw_file(path), force)
    return [atomic.Target(path, force, folder=kind == "series")]


def write(output: str, layout: Layout, slices: Iterable[Array], force: bool = False) -> None:
    """Write slices as they come, in the format that the name asks for."""
    kind = format_of(output)
    if layout.dtype and kind in _FIXED_TYPES:  # no error, since a saved run may have brought it
        warn(f"{output}: --dtype has no effect, because {_FIXED_TYPES[kind]}.")
        layout = replace(layout, dtype=None)
    if kind == "stream":
        header: dict[str, object] = {
            "pixel_size": layout.pixel_size,
            "placement": layout.placement.model_dump(),
        }
        if layout.units != "hu":
            header |= {"format_version": 2, "units": layout.units}
        stream.send(sys.stdout.buffer, "images", header, layout.shape, slices)
        return
    if kind == "tiff_slices":
        module_of(kind).write(output, layout, slices, force)
        return
    with atomic.staging(*_targets(output, force)) as (draft, *_):
        if kind in ("dicom", "series"):
            from ctcli.io.dicom import writer

            (writer.write_file if kind == "dicom" else writer.write_series)(draft, layout, slices)
        elif kind == "png":  # it chooses its window from the whole picture
            module_of(kind).write(draft, layout, slices, output)
        else:
            with integers.stored(output, draft, layout, slices) as stored:
                module_of(kind).write(draft, *stored)
