"""The files of DICOM-CT-PD, the Mayo Clinic's format, each of which holds one view of a CT scan.

The geometry lies in private tags, which are read by their numbers because their creators' names
differ. Implicit VR leaves them as bytes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.geometry import Floats
from ctcli.imaging.volume import Array
from ctcli.io.dicom import frames
from ctcli.io.dicom.pixels import Pixels

_ROWS, _COLUMNS, _ROW_SPACING, _SPACING, _SHAPE = (
    0x70291010,
    0x70291011,
    0x70291006,
    0x70291002,
    0x7029100B,
)
_ANGLE, _HEIGHT, _RADIUS, _DISTANCE, _CENTRE = (
    0x70311001,
    0x70311002,
    0x70311003,
    0x70311031,
    0x70311033,
)
_SHIFTS = 0x7033100B, 0x7033100C, 0x7033100D
_SPECTRUM, _PHOTONS, _LOGARITHM = 0x70331063, 0x70331065, 0x70391009
_SLOPE, _INTERCEPT = 0x00281053, 0x00281052
_WATER = {2020: 0x70411001, 2016: 0x00180061}  # the tag tells the two generations apart
_CUT_SHORT = (None, "Raw Data")  # what a view passes for if it ends before its private tags
_DEFERRED = 1024  # bytes: the pixels and the photons stay on the disk until they are needed


@dataclass(frozen=True)
class Scanner:
    """What all views of a series have in common. Lengths are in mm."""

    rows: int
    columns: int
    row_spacing: float
    spacing: float
    shape: str
    radius: float  # from the focal centre to the axis
    distance: float  # and to the detector
    centre: tuple[float, ...]  # the column and the row on the central ray, counted from 1
    water: float | None
    generation: int | None
    maker: str
    body_part: str
    is_logarithm: bool


@dataclass(frozen=True, slots=True)
class View:
    """One file. `shifts` are its three tags for the focal spot, in their order."""

    pixels: Pixels
    series: tuple[str, str]
    number: int | None
    instance: str
    scanner: Scanner
    angle: float
    height: float
    shifts: tuple[float, ...]
    rescale: tuple[float, float]
    has_photons: bool

    def values(self) -> Array:
        """The line integrals, as (rows, columns)."""
        with frames.parsing(self.pixels.path):
            stored = self.pixels.read(0)
        stored = stored.T if stored.shape[0] == self.scanner.columns else stored
        return np.asarray(stored * np.float32(self.rescale[0]) + self.rescale[1], np.float32)

    def photons(self) -> Floats:
        """Each column's photons in the open beam."""
        with frames.parsing(path := self.pixels.path):
            dataset = pydicom.dcmread(
                path, force=True, specific_tags=[_PHOTONS], stop_before_pixels=True
            )
            return _numbers(dataset, _PHOTONS, self.scanner.columns)


def _raw(dataset: pydicom.Dataset, tag: int) -> Any:
    element: Any = dataset.get_item(tag) if tag in dataset else None
    return None if element is None else element.value


def _text(dataset: pydicom.Dataset, tag: int) -> str:
    value = _raw(dataset, tag)
    text = value.decode("ascii", "replace") if isinstance(value, bytes) else str(value or "")
    return text.strip(" \0").upper()


def _numbers(dataset: pydicom.Dataset, tag: int, count: int = 1, kind: str = "f4") -> Floats:
    value, name = _raw(dataset, tag), f"({tag >> 16:04X},{tag & 0xFFFF:04X})"
    if isinstance(value, bytes):
        order = "<" if dataset.original_encoding[1] is not False else ">"
        kind = "f8" if kind == "f4" and len(value) == 8 * count else kind
        value = np.frombuffer(value, order + kind, len(value) // np.dtype(kind).itemsize)
    numbers = np.array([] if value is None else value, np.float64).ravel()
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"its tag {name} is missing, or does not hold {count} finite numbers")
    return numbers


def _view(dataset: pydicom.FileDataset, path: Path, scanners: dict[Scanner, Scanner]) -> View:
    def number(tag: int, kind: str = "f4") -> float:
        return float(_numbers(dataset, tag, 1, kind)[0])

    if int(dataset.get("NumberOfFrames") or 1) > 1:
        raise InputError(
            f"{path}: it holds several views, as a photon-counting scanner's files do. ctcli reads "
            "DICOM-CT-PD with one view in each file."
        )
    if frames.PIXEL_DATA not in dataset:
        raise ValueError("it ends before its pixels")
    if not _text(dataset, _SLOPE):
        raise InputError(
            f"{path}: it has no RescaleSlope, which makes line integrals of its pixels."
        )
    generation = next((year for year, tag in _WATER.items() if _text(dataset, tag)), None)
    lengths = (float(f"{number(tag):.7g}") for tag in (_ROW_SPACING, _SPACING, _RADIUS, _DISTANCE))
    row_spacing, spacing, radius, distance = lengths
    scanner = Scanner(
        int(number(_ROWS, "u2")),
        int(number(_COLUMNS, "u2")),
        row_spacing,
        spacing,
        _text(dataset, _SHAPE),
        radius,
        distance,
        tuple(_numbers(dataset, _CENTRE, 2).round(4).tolist()),
        float(_text(dataset, _WATER[generation])) if generation else None,
        generation,
        _text(dataset, 0x00080070),
        _text(dataset, 0x00180015),
        _text(dataset, _LOGARITHM) != "NO",
    )
    pixels = Pixels.of(dataset, path)
    if {dataset.Rows, dataset.Columns} != {scanner.rows, scanner.columns}:
        raise ValueError(f"its pixels are not its detector's {scanner.columns} x {scanner.rows}")
    photons: Any = dataset.get_item(_PHOTONS, keep_deferred=True) if _PHOTONS in dataset else None
    instance = _text(dataset, 0x00200013)
    return View(
        pixels,
        (_text(dataset, 0x0020000E), _text(dataset, _SPECTRUM)),
        int(float(instance)) if instance else None,
        _text(dataset, 0x00080018),
        scanners.setdefault(scanner, scanner),
        number(_ANGLE),
        number(_HEIGHT),
        tuple(number(tag) if _raw(dataset, tag) is not None else 0.0 for tag in _SHIFTS),
        (float(_text(dataset, _SLOPE)), float(_text(dataset, _INTERCEPT) or 0)),
        bool(photons and getattr(photons, "length", 4 * scanner.columns) == 4 * scanner.columns),
    )


def read_views(name: Path, files: Iterable[Path]) -> list[View]:
    """The views of the one series among some files, in the order in which they were taken."""
    paths, views, scanners = list(files), [], dict[Scanner, Scanner]()
    for path in progress.tracked(paths, f"reading the headers in {name.name}", len(paths)):
        if frames.is_dicom(path):
            with frames.parsing(path):
                dataset = frames.read_header(path, _DEFERRED)
                if frames.is_ct_projection(dataset):
                    views.append(_view(dataset, path, scanners))
                elif frames.other_kind(dataset) in _CUT_SHORT and frames.PIXEL_DATA not in dataset:
                    raise ValueError("it ends before its pixels")
    series: dict[object, list[View]] = {}
    # Some programs give every file a series of its own.
    by_series = len({view.series for view in views}) < len(views)
    for view in views:
        series.setdefault(view.series if by_series else None, []).append(view)
    if len(series) > 1:
        firsts = [(len(each), each[0].pixels.path) for each in series.values()][:5]
        listed = ", ".join(f"{n} views with {path.relative_to(name)}" for n, path in firsts)
        raise InputError(
            f"{name}: it holds {len(series)} series of projections ({listed}). Pass one series' "
            "own folder."
        )
    return _in_order(name, views)


def _in_order(name: Path, views: list[View]) -> list[View]:
    if unnumbered := [view for view in views if view.number is None]:
        raise InputError(f"{unnumbered[0].pixels.path}: it has no InstanceNumber to order it by.")
    # A file that was copied twice counts once.
    distinct = {(v.number, v.instance, v.angle, v.height): v for v in views}
    views = sorted(distinct.values(), key=lambda view: view.number or 0)
    for before, view in pairwise(views):
        pair = f"{before.pixels.path.name} and {view.pixels.path.name}"
        if before.number == view.number:
            raise InputError(f"{name}: {pair} are both view {view.number}. Move one scan away.")
        if before.scanner != view.scanner:
            key = next(k for k, v in vars(view.scanner).items() if getattr(before.scanner, k) != v)
            raise InputError(
                f"{name}: {pair} state different scanners ({key.replace('_', ' ')}). Put each scan "
                "in a folder of its own."
            )
    return views
