"""The X-ray projections in DICOM files: which files hold them, their order, and their headers."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.pixels import apply_modality_lut

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.geometry import Floats
from ctcli.io.dicom import frames
from ctcli.io.dicom.pixels import Pixels
from ctcli.io.measurement import Stack, Values
from ctcli.io.ordering import in_order

_RADIOGRAPHS = (
    uid.XRayAngiographicImageStorage,
    uid.EnhancedXAImageStorage,
    uid.XRayRadiofluoroscopicImageStorage,
    uid.EnhancedXRFImageStorage,
    uid.ComputedRadiographyImageStorage,
    uid.DigitalXRayImageStorageForPresentation,
    uid.DigitalXRayImageStorageForProcessing,
)
_CAPTURES = (
    uid.SecondaryCaptureImageStorage,
    uid.MultiFrameGrayscaleByteSecondaryCaptureImageStorage,
    uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage,
)
_X_RAY_MODALITIES = ("XA", "RF", "CR", "DX")
_PROPERTIES, _GEOMETRY = "FramePixelDataPropertiesSequence", "XRayGeometrySequence"
_LONGEST_STEP = 15  # degrees from one frame of a run to the next


@dataclass(frozen=True)
class Header:
    """What one file says of its projections. Whatever it does not state is None or empty."""

    pixels: Pixels
    count: int
    shape: tuple[int, int]
    modality: str
    series: str
    number: int | None
    time: str
    spacing: tuple[float, float] | None  # between rows, and between columns
    source_to_center: float | None
    source_to_detector: float | None
    primary: Floats | None  # an angle a frame, in degrees
    secondary: Floats | None
    relationship: str  # of the values to the intensity: LIN, LOG or DISP
    sign: float | None  # 1 if the values grow with the intensity, and -1 if they fall
    white_is_low: bool
    rescale: tuple[float, float]
    table: pydicom.Dataset | None  # holds the Modality LUT

    def values(self, index: int) -> NDArray[np.number]:
        """One frame after its table or its rescale."""
        with frames.parsing(self.pixels.path):
            stored, (slope, intercept) = self.pixels.read(index), self.rescale
            if self.table:
                return apply_modality_lut(stored, self.table)
            return stored if self.rescale == (1, 0) else stored * slope + intercept

    def inverted(self, values: Values) -> Floats:
        """Rescaled values, as they would be if the stored ones ran the other way."""
        options, (slope, intercept) = self.pixels.options, self.rescale
        largest = 2 ** (options["bits_stored"] - options["pixel_representation"]) - 1
        return largest * slope + 2 * intercept - np.asarray(values, np.float32)


def _kind(dataset: pydicom.FileDataset) -> str:
    """Whether a file is a "radiograph", a "capture" that may be one, "slices" of CT, or "other".

    A "view" is one of a CT scanner's projections.
    """
    if frames.is_ct_projection(dataset):
        return "view"
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    modality = str(dataset.get("Modality") or "")
    if kind in _RADIOGRAPHS or (kind in (None, *_CAPTURES) and modality in _X_RAY_MODALITIES):
        return "radiograph" if dataset.get("SamplesPerPixel", 1) == 1 else "other"
    if frames.other_kind(dataset) is None:
        return "slices"
    grey = kind in _CAPTURES and dataset.get("SamplesPerPixel", 1) == 1
    placed = "ImagePositionPatient" in dataset
    return "capture" if grey and modality in ("", "OT", "SC", "CT") and not placed else "other"


def _wanted(kinds: Iterable[str]) -> str | None:
    """The kind that holds the projections. A capture beside CT slices is a screen's picture."""
    found = set(kinds)
    if "radiograph" in found:
        return "radiograph"
    return "capture" if "capture" in found and "slices" not in found else None


def format_among(files: list[Path]) -> str | None:
    """The reader for the projections in some files. One that cannot be read is left to that."""

    def kind(path: Path) -> str:
        try:
            with frames.parsing(path):
                return _kind(frames.read_header(path)) if frames.looks_like_dicom(path) else "other"
        except InputError:
            return "other"

    kinds = set(map(kind, files))
    return "mayo" if "view" in kinds else _wanted(kinds) and "radiographs"


def read_headers(name: Path, files: Iterable[Path]) -> list[Header]:
    """The headers of the one run of projections among some files, in the order of its views."""
    found: dict[str, list[Header]] = {}
    paths = list(files)
    for path in progress.tracked(paths, f"reading the headers in {name.name}", len(paths)):
        if not frames.is_dicom(path):
            continue
        with frames.parsing(path):
            dataset = frames.read_header(path)
            headers = found.setdefault(kind := _kind(dataset), [])
            if kind in ("radiograph", "capture"):
                headers.append(_header(dataset, path))
            elif kind == "slices" or "SOPInstanceUID" not in dataset:
                _check_whole(dataset)
    if (wanted := _wanted(found)) is None:
        raise InputError(f"{name}: it holds no projections. Check the path, --flat and --dark.")
    return _in_order(_one_run(name, found[wanted]))


def _check_whole(dataset: pydicom.FileDataset) -> None:
    """Refuse a file that was cut short before it said what it is, as it may be a view."""
    if frames.other_kind(dataset) != "DICOMDIR" and frames.PIXEL_DATA not in dataset:
        raise ValueError("it ends before its pixels")


def _one_run(name: Path, headers: list[Header]) -> list[Header]:
    runs: dict[object, list[Header]] = {}
    # Some programs give every file a series of its own.
    by_series = len({header.series for header in headers}) < len(headers)
    for header in headers:
        run = header.pixels.path if header.count > 1 else header.series * by_series
        runs.setdefault((run, header.shape), []).append(header)
    # A lone picture beside a run, such as a scout view, is no scan.
    scans = [run for run in runs.values() if len(run) > 1 or run[0].count > 1]
    if len(scans) == 1 and scans[0][0].count == 1:
        first = scans[0][0]
        for header in headers:
            if header.series == first.series and header.shape != first.shape:
                raise InputError(
                    f"{header.pixels.path}: it is {header.shape}, and {first.pixels.path.name} is "
                    f"{first.shape}. Move one away."
                )
    if len(scans := scans or list(runs.values())) > 1:
        listed = ", ".join(
            f"{sum(h.count for h in run)} from {run[0].pixels.path.name}" for run in scans[:5]
        )
        raise InputError(
            f"{name}: it holds {len(scans)} runs of projections ({listed}). Pass one file, or put "
            "each series in a folder of its own."
        )
    return scans[0]


def _in_order(headers: list[Header]) -> list[Header]:
    """Sort by Instance Number, or else by the time of acquisition, or else by the files' names."""
    for keys in ([h.number for h in headers], [h.time or None for h in headers]):
        if None not in keys and len(set(keys)) == len(keys):
            return [headers[index] for index in np.argsort(np.array(keys))]
    named = {header.pixels.path: header for header in headers}
    return [named[path] for path in in_order(list(named))]


def stack(headers: list[Header]) -> Stack:
    """The frames of some files, as one stack."""
    planes = [(header, index) for header in headers for index in range(header.count)]
    return Stack(
        (len(planes), *headers[0].shape), lambda view: planes[view][0].values(planes[view][1])
    )


def _header(dataset: pydicom.FileDataset, path: Path) -> Header:
    count, value = frames.frame_count(dataset, path), partial(frames.frame_value, dataset, 0)

    def number(sequence: str, keyword: str) -> float | None:
        given = _numbers(value(sequence, keyword), keyword)
        return float(given[0]) if len(given) else None

    detector = number(_GEOMETRY, "DistanceSourceToDetector")
    centre = number(_GEOMETRY, "DistanceSourceToIsocenter") or number("", "DistanceSourceToPatient")
    if detector and (factor := number("", "EstimatedRadiographicMagnificationFactor")):
        centre = centre or detector / factor
    # A Pixel Spacing that was calibrated holds in the patient, and not at the detector.
    plain = None if dataset.get("PixelSpacingCalibrationType") else dataset.get("PixelSpacing")
    spacing = _numbers(value(_PROPERTIES, "ImagerPixelSpacing") or plain, "the pixel spacing")
    table = None
    if dataset.get("ModalityLUTSequence"):
        table = pydicom.Dataset()
        table.file_meta, table.ModalityLUTSequence = dataset.file_meta, dataset.ModalityLUTSequence
    instance = number("", "InstanceNumber")
    moment = (dataset.get(key) or "" for key in ("AcquisitionDate", "AcquisitionTime"))
    return Header(
        pixels=Pixels.of(dataset, path),
        count=count,
        shape=(dataset.Rows, dataset.Columns),
        modality=str(dataset.get("Modality") or "")[:16],
        series=str(dataset.get("SeriesInstanceUID") or path.parent),
        number=None if instance is None else int(instance),
        time=str(dataset.get("AcquisitionDateTime") or "".join(map(str, moment))),
        spacing=(float(spacing[0]), float(spacing[-1])) if len(spacing) and spacing.all() else None,
        source_to_center=centre,
        source_to_detector=detector,
        primary=_angles(dataset, path, count, "PositionerPrimaryAngle"),
        secondary=_angles(dataset, path, count, "PositionerSecondaryAngle"),
        relationship=str(value(_PROPERTIES, "PixelIntensityRelationship") or "").upper(),
        sign=number(_PROPERTIES, "PixelIntensityRelationshipSign"),
        white_is_low=dataset.PhotometricInterpretation == "MONOCHROME1",
        rescale=(number("", "RescaleSlope") or 1, number("", "RescaleIntercept") or 0),
        table=table,
    )


def _numbers(given: Any, keyword: str) -> Floats:
    array = np.array([] if given is None or given == "" else given, np.float64).ravel()
    if not np.isfinite(array).all():
        raise ValueError(f"{keyword} is not finite")
    return array


def _angles(dataset: pydicom.FileDataset, path: Path, count: int, keyword: str) -> Floats | None:
    """A positioner's angle in each frame, by section C.8.7.5.1.3 of the standard's part 3."""
    increments = _numbers(dataset.get(f"{keyword}Increment"), f"{keyword}Increment")
    if not len(increments):
        value = partial(frames.frame_value, dataset, sequence="PositionerPositionSequence")
        each = [value(index, keyword=keyword) for index in range(count)]
        return None if None in each else _numbers(each, keyword)
    first = _numbers(dataset.get(keyword), keyword)[:1].sum()
    if len(increments) == 1:
        return first + increments[0] * np.arange(count)
    if count == 1:  # a run that was split into files, each of which keeps the whole list
        return np.array([first])
    if len(increments) != count:
        raise InputError(
            f"{path}: it has {count} frames, and {len(increments)} values of {keyword}Increment. "
            "Export the whole run again."
        )
    # Some programs write the step from the last frame, and some the angle itself.
    is_primary = keyword == "PositionerPrimaryAngle"
    if is_primary and np.abs(increments).max() < _LONGEST_STEP < abs(increments.sum()):
        steps = increments[1:]
        if np.ptp(steps) < abs(np.median(steps)):
            return first + np.cumsum(increments) - increments[0]
    return increments if first and abs(increments[0] - first) < 0.5 else first + increments
