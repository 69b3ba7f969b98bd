"""Derived CT images: a file a slice, or one file of many frames."""

import copy
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

import ctcli
from ctcli.base.errors import InputError
from ctcli.imaging.display import NAMED
from ctcli.imaging.volume import Array
from ctcli.io.dicom import ownership
from ctcli.io.layout import Layout
from ctcli.io.writers import raw

_LARGEST = 32767
_REQUIRED_BUT_UNKNOWN = (
    *("PatientBirthDate", "PatientSex", "AccessionNumber", "ReferringPhysicianName"),
    *("PositionReferenceIndicator", "PatientPosition"),
)


def _item(**attributes: Any) -> Dataset:
    item = Dataset()
    for keyword, value in attributes.items():
        setattr(item, keyword, value)
    return item


def _decimals(values: Iterable[float]) -> list[str]:
    return [format_number_as_ds(float(value)) for value in values]


def _new_uid() -> uid.UID:
    return uid.generate_uid(prefix=None)


def _uid_in(layout: Layout, name: str) -> uid.UID:
    """A UID that all outputs of one run share, so that a viewer links them."""
    return uid.UID(f"2.25.{uuid.uuid5(layout.study, name).int}")


def _series(layout: Layout) -> Dataset:
    now = datetime.now()
    date, time = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    dataset = _item(
        SpecificCharacterSet="ISO_IR 192",
        PatientName="Anonymous^",
        PatientID="ctcli",
        StudyInstanceUID=_uid_in(layout, "study"),
        StudyID="1",
        StudyDate=date,
        StudyTime=time,
        FrameOfReferenceUID=_uid_in(layout, "frame"),
        Modality="CT",
        SeriesInstanceUID=_new_uid(),
        SeriesNumber=9001,
        SeriesDescription=layout.description[:64],
        SeriesDate=date,
        SeriesTime=time,
        ContentDate=date,
        ContentTime=time,
        Manufacturer=ownership.MANUFACTURER,
        ManufacturerModelName=layout.model,
        DeviceSerialNumber="none",
        SoftwareVersions=ctcli.__version__,
        ImageComments=f"{ownership.COMMENT} with the model {layout.model}. Research software, "
        "not a medical device.",
        BurnedInAnnotation="NO",
        LossyImageCompression="00",
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        Rows=layout.shape[1],
        Columns=layout.shape[2],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=1,
        **dict.fromkeys(_REQUIRED_BUT_UNKNOWN, ""),
    )
    ownership.add_record(dataset, layout.record())
    if layout.like is not None:  # what the study leaves empty stays empty
        dataset.update(_item(PatientName="", PatientID="", StudyID="", StudyDate="", StudyTime=""))
        dataset.update(layout.like)
    return dataset


def _slope(peak: float, layout: Layout) -> float:
    """The rescale slope, which is 1 where whole HU fit in 16 bits."""
    if layout.units == "hu" and peak <= _LARGEST:
        return 1.0
    return float(f"{1.001 * max(peak, 1e-20) / _LARGEST:.4g}")


@contextmanager
def _spooled(
    output: Path, layout: Layout, slices: Iterable[Array]
) -> Iterator[tuple[float, Iterator[Array]]]:
    """Spool the slices, and yield the one slope that fits them all and an iterator over them.

    Readers such as ITK choose the type of a whole volume from its first slice's slope.
    """
    with raw.spooled(output, layout, slices) as ((low, high), again):
        yield _slope(max(-low, high), layout), again


def _stored(values: Array, slope: float, zero: int = 0) -> bytes:
    return (np.round(values / slope) + zero).astype("<u2" if zero else "<i2").tobytes()


def _groups(layout: Layout, slope: float) -> dict[str, Dataset]:
    """The attributes that all frames share. A single frame has them at its top level."""
    low, high = layout.window or (NAMED["soft"] if layout.units == "hu" else (0, slope * _LARGEST))
    center, width, thickness, slope_text = _decimals(
        [(low + high) / 2, high - low, layout.placement.thickness or layout.slice_spacing, slope]
    )
    window = _item(WindowCenter=center, WindowWidth=width)
    if high - low < 1:
        window.VOILUTFunction = "LINEAR_EXACT"
    return {
        "PixelMeasuresSequence": _item(
            PixelSpacing=_decimals(layout.pixel_size), SliceThickness=thickness
        ),
        "PlaneOrientationSequence": _item(
            ImageOrientationPatient=_decimals(layout.placement.orientation)
        ),
        "PixelValueTransformationSequence": _item(
            RescaleSlope=slope_text,
            RescaleIntercept="0",
            RescaleType="HU" if layout.units == "hu" else "US",
        ),
        "FrameVOILUTSequence": window,
    }


def _save(path: Path, dataset: Dataset, kind: uid.UID) -> None:
    dataset.SOPClassUID, dataset.SOPInstanceUID = kind, _new_uid()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    with warnings.catch_warnings(action="ignore"):  # --like copies values as they are, valid or not
        dataset.save_as(path, enforce_file_format=True)


def _write_slice(
    path: Path, series: Dataset, layout: Layout, index: int, values: Array, slope: float
) -> None:
    dataset = copy.deepcopy(series)
    for group in _groups(layout, slope).values():
        dataset.update(group)
    dataset.update(
        _item(
            ImageType=["DERIVED", "SECONDARY", "AXIAL"],
            DerivationDescription=layout.description,
            ImageLaterality="U",
            InstanceNumber=index + 1,
            AcquisitionNumber=None,
            KVP=None,
            ImagePositionPatient=_decimals(layout.placement.positions[index]),
        )
    )
    dataset.add_new("PixelData", "OW", _stored(values, slope))
    _save(path, dataset, uid.CTImageStorage)


def write_series(folder: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write a new folder with one file a slice."""
    folder.mkdir()
    with _spooled(folder, layout, slices) as (slope, again):
        series, digits = _series(layout), max(4, len(str(layout.shape[0])))
        for index, values in enumerate(again):
            path = folder / f"slice-{index + 1:0{digits}}.dcm"
            _write_slice(path, series, layout, index, values, slope)


def write_file(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write one file, with a frame a slice."""
    if layout.shape[0] == 1:
        (values,) = slices
        slope = _slope(float(np.abs(values).max()), layout)
        _write_slice(path, _series(layout), layout, 0, values, slope)
        return
    if 2 * np.prod(layout.shape, dtype=np.int64) >= 2**32 - 1:
        raise InputError(
            f"{path.name}: one DICOM file holds at most 4 GB. End the name in / for a series."
        )
    # A plain file in the staging folder: pydicom cannot stream Windows's TemporaryFile.
    with (
        _spooled(path, layout, slices) as (slope, again),
        path.with_name(".pixels").open("w+b") as pixels,
    ):
        # Validators hold Enhanced CT to HU. The class that takes any unit is unsigned.
        enhanced = layout.units == "hu" and not _lossy_in_an_unknown_way(layout.like)
        for values in again:
            pixels.write(_stored(values, slope, 0 if enhanced else _LARGEST))
        pixels.seek(0)
        dataset = _enhanced(layout, slope) if enhanced else _secondary_capture(layout, slope)
        dataset.add_new("PixelData", "OW", pixels)
        capture = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
        _save(path, dataset, uid.EnhancedCTImageStorage if enhanced else capture)


def _lossy_in_an_unknown_way(like: Dataset | None) -> bool:
    """Whether a series is lossy but lacks the method or the ratio, which Enhanced CT requires."""
    details = ("LossyImageCompressionRatio", "LossyImageCompressionMethod")
    if like is None or like.get("LossyImageCompression") != "01":
        return False
    return not all(map(like.get, details))


def _multiframe(layout: Layout, shared: dict[str, Dataset], **attributes: Any) -> Dataset:
    frames = [
        _item(
            FrameContentSequence=[
                _item(StackID="1", InStackPositionNumber=number, DimensionIndexValues=number)
            ],
            PlanePositionSequence=[_item(ImagePositionPatient=_decimals(position))],
        )
        for number, position in enumerate(layout.placement.positions, 1)
    ]
    organization = _new_uid()
    dimension = _item(
        DimensionOrganizationUID=organization,
        DimensionIndexPointer="InStackPositionNumber",
        FunctionalGroupPointer="FrameContentSequence",
    )
    dataset = _series(layout)
    dataset.update(
        _item(
            InstanceNumber=1,
            NumberOfFrames=len(frames),
            PresentationLUTShape="IDENTITY",
            DimensionOrganizationSequence=[_item(DimensionOrganizationUID=organization)],
            DimensionIndexSequence=[dimension],
            SharedFunctionalGroupsSequence=[_item(**{key: [item] for key, item in shared.items()})],
            PerFrameFunctionalGroupsSequence=frames,
            **attributes,
        )
    )
    return dataset


def _enhanced(layout: Layout, slope: float) -> Dataset:
    kind = ["DERIVED", "PRIMARY", "VOLUME", "NONE"]  # this class allows no SECONDARY
    look = {
        "PixelPresentation": "MONOCHROME",
        "VolumetricProperties": "VOLUME",
        "VolumeBasedCalculationTechnique": "NONE",
    }
    region = _item(CodeValue="38266002", CodingSchemeDesignator="SCT", CodeMeaning="Entire body")
    shared = _groups(layout, slope) | {
        "CTImageFrameTypeSequence": _item(FrameType=kind, **look),
        "FrameAnatomySequence": _item(AnatomicRegionSequence=[region], FrameLaterality="U"),
        "IrradiationEventIdentificationSequence": _item(IrradiationEventUID=_new_uid()),
    }
    own = {"ImageType": kind, "ContentQualification": "RESEARCH", "AcquisitionContextSequence": []}
    return _multiframe(layout, shared, **own, **look)


def _secondary_capture(layout: Layout, slope: float) -> Dataset:
    shared = _groups(layout, slope)
    scale = shared["PixelValueTransformationSequence"]
    (scale.RescaleIntercept,) = _decimals([-_LARGEST * slope])
    dataset = _multiframe(
        layout,
        shared,
        ImageType=["DERIVED", "SECONDARY", "AXIAL"],
        ConversionType="SYN",
        PatientOrientation="",
        ImageLaterality="U",
        PixelRepresentation=0,
        FrameIncrementPointer="PerFrameFunctionalGroupsSequence",
    )
    dataset.update(scale)
    return dataset
