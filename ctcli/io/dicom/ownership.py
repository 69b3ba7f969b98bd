"""Telling a series that ctcli wrote from anybody else's files."""

import re
import warnings
from pathlib import Path

import pydicom

from ctcli.imaging.units import LABELS

MANUFACTURER = "ctcli"
COMMENT = "Reconstructed by ctcli"
_GROUP, _RECORD = 0x0077, 0x01
_SLICE_NAME = re.compile(r"slice-\d{4,}\.dcm")


def is_ours(dataset: pydicom.Dataset) -> bool:
    """Whether a header says that ctcli wrote the image."""
    return dataset.get("Manufacturer") == MANUFACTURER and str(
        dataset.get("ImageComments")
    ).startswith(COMMENT)


def is_our_slice(path: Path) -> bool:
    """By its name and by its header, as every release has written them."""
    if not _SLICE_NAME.fullmatch(path.name) or path.is_symlink() or not path.is_file():
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            return is_ours(pydicom.dcmread(path, stop_before_pixels=True, defer_size=1 << 16))
    except Exception:  # whatever cannot be read is not known to be ours
        return False


def _first_header(path: Path) -> pydicom.Dataset:
    if path.is_dir():
        path = min(file for file in path.iterdir() if _SLICE_NAME.fullmatch(file.name))
    return pydicom.dcmread(path, stop_before_pixels=True, defer_size=1 << 16)


def add_record(dataset: pydicom.Dataset, text: str) -> None:
    """Store the record of a run in ctcli's private block."""
    if text:
        dataset.private_block(_GROUP, MANUFACTURER, create=True).add_new(_RECORD, "UT", text)


def record(path: Path) -> str:
    """The record in a file or a series, or an empty text."""
    dataset = _first_header(path)
    if MANUFACTURER not in dataset.private_creators(_GROUP):
        return ""
    value = dataset.get_private_item(_GROUP, _RECORD, MANUFACTURER).value
    return value.decode() if isinstance(value, bytes) else str(value)  # an archive may drop the VR


def labels(path: Path) -> tuple[str, str]:
    """The description and the unit that ctcli gave a file or a series, or else two empty texts."""
    dataset = _first_header(path)
    if not is_ours(dataset):
        return "", ""
    shared = dataset.get("SharedFunctionalGroupsSequence")
    scale = shared[0].PixelValueTransformationSequence[0] if shared else dataset
    description = dataset.get("DerivationDescription") or dataset.SeriesDescription
    return str(description), LABELS["hu" if scale.RescaleType == "HU" else "mu"]
