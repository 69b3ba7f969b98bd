"""Filing new images with the patient, study and frame of reference of an existing series."""

from pathlib import Path

from pydicom import Dataset

from ctcli.errors import InputError, warn
from ctcli.io.dicom.frames import parsing, read_header
from ctcli.io.dicom.series import choose, find_series
from ctcli.io.folders import walk
from ctcli.io.volumes import locate
from ctcli.scan import Scan, grid
from ctcli.volume import Placement

_KEPT = (
    *(
        "PatientName",
        "PatientID",
        "IssuerOfPatientID",
        "PatientBirthDate",
        "PatientSex",
        "PatientAge",
    ),
    *(
        "StudyInstanceUID",
        "StudyID",
        "StudyDate",
        "StudyTime",
        "StudyDescription",
        "AccessionNumber",
    ),
    *(
        "ReferringPhysicianName",
        "FrameOfReferenceUID",
        "PositionReferenceIndicator",
        "PatientPosition",
    ),
)


def read_like(source: str, series: str | None, scan: Scan) -> tuple[Dataset, Placement | None]:
    """The attributes to copy, as text in no character set, and where the scan's slices lie."""
    path = locate(source)
    if path is None:
        raise InputError("--like phantom: the phantom has no patient. Name a DICOM file or folder.")
    found = find_series(path, walk(path) if path.is_dir() else [path])
    chosen = choose(path, found, series)
    kept = Dataset()
    with parsing(chosen.frames[0].path):
        original = read_header(chosen.frames[0].path)
        for keyword in _KEPT:
            if value := original.get(keyword):
                setattr(
                    kept,
                    keyword,
                    str(value) if original[keyword].VM == 1 else [str(v) for v in value],
                )
    if scan.placement is not None:
        return kept, scan.placement
    volume = chosen.volume(str(Path(source)))
    if volume.placement and volume.pixel_size and len(volume) == scan.slices:
        return kept, volume.placement.regridded(
            (volume.shape[1:], volume.pixel_size), grid(scan.geometry)
        )
    warn(
        f"{scan.name} has no slice positions, and {source} has none for {scan.slices} slices: the "
        "frame of reference is new."
    )
    kept.pop("FrameOfReferenceUID", None)
    return kept, None
