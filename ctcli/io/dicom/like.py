"""Filing new images with the patient, study and frame of reference of an existing series."""

from pathlib import Path

import numpy as np
from pydicom import Dataset

from ctcli.base.errors import InputError, warn
from ctcli.geometry import Floats
from ctcli.imaging.scan import ScanData, grid
from ctcli.imaging.volume import Placement, Volume
from ctcli.io.dicom.frames import parsing, read_header
from ctcli.io.dicom.series import choose, find_series
from ctcli.io.folders import walk
from ctcli.io.volumes import locate

_KEPT = """
    PatientName PatientID IssuerOfPatientID PatientBirthDate PatientSex PatientAge PatientSize
    PatientWeight QualityControlSubject
    PatientSpeciesDescription PatientSpeciesCodeSequence PatientBreedDescription
    PatientBreedCodeSequence BreedRegistrationSequence StrainDescription StrainNomenclature
    StrainCodeSequence PatientSexNeutered ResponsiblePerson ResponsiblePersonRole
    ResponsibleOrganization AnatomicalOrientationType
    PatientIdentityRemoved DeidentificationMethod DeidentificationMethodCodeSequence
    LongitudinalTemporalInformationModified
    LossyImageCompression LossyImageCompressionRatio LossyImageCompressionMethod
    StudyInstanceUID StudyID StudyDate StudyTime StudyDescription AccessionNumber
    ReferringPhysicianName FrameOfReferenceUID PositionReferenceIndicator PatientPosition
""".split()  # noqa: SIM905
# The standard requires these of an animal, even where they are empty.
_OF_AN_ANIMAL = """
    PatientBreedDescription PatientBreedCodeSequence BreedRegistrationSequence PatientSexNeutered
    ResponsiblePerson ResponsibleOrganization
""".split()  # noqa: SIM905
_SAME_FIELD = 0.01


def read_like(source: str, series: str | None, scan: ScanData) -> tuple[Dataset, Placement | None]:
    """The attributes to copy, as text in no character set, and where the whole slices lie."""
    path = locate(source)
    if path is None:
        raise InputError("--like phantom: the phantom has no patient. Name a DICOM file or folder.")
    found = find_series(path, walk(path) if path.is_dir() else [path], required=False)
    if not found:
        raise InputError(
            f"--like {source}: it holds no CT slices in DICOM. Name a DICOM series, "
            "or leave out --like."
        )
    chosen = choose(path, found, series)
    volume = chosen.volume(str(Path(source)))
    if difference := _difference(scan, volume):
        raise InputError(
            f"--like {source}: {scan.name} was not made from this series ({difference}). Name the "
            "series that it came from, or leave out --like."
        )
    with parsing(chosen.frames[0].path):
        kept = _copy(read_header(chosen.frames[0].path), _KEPT)
    if "PatientSpeciesDescription" in kept or "PatientSpeciesCodeSequence" in kept:
        for keyword in _OF_AN_ANIMAL:
            setattr(kept, keyword, kept.get(keyword))
    if scan.placement is not None:
        return kept, scan.placement
    if volume.placement and volume.pixel_size and len(volume) == len(scan.image_slices):
        theirs = volume.shape[1:], volume.pixel_size
        return kept, volume.placement.regridded(theirs, grid(scan.geometry))
    warn(
        f"{scan.name} has no slice positions, and {source} has none for {len(scan.image_slices)} "
        "slices: the frame of reference is new."
    )
    kept.pop("FrameOfReferenceUID", None)
    return kept, None


def _copy(original: Dataset, keywords: list[str]) -> Dataset:
    kept = Dataset()
    for keyword in filter(original.get, keywords):
        element = original[keyword]
        if element.VR == "SQ":
            setattr(kept, keyword, [_copy(item, item.dir()) for item in element.value])
        elif isinstance(element.value, bytes):
            kept.add(element)
        else:
            value = element.value
            setattr(kept, keyword, str(value) if element.VM == 1 else [str(v) for v in value])
    return kept


def _difference(scan: ScanData, volume: Volume) -> str | None:
    """How a series differs from the images that the scan's JSON describes, or None.

    Either may hold only some of the other's slices.
    """
    if volume.pixel_size is None:
        return None
    theirs = volume.shape[1:], volume.pixel_size
    if scan.source_field is not None:
        field = np.multiply(*theirs)
        if not np.allclose(sorted(scan.source_field), sorted(field), rtol=_SAME_FIELD):
            return "its field is {:.4g} x {:.4g} mm, and the series' is {:.4g} x {:.4g}".format(
                *scan.source_field, *field
            )
    if scan.placement is None or volume.placement is None:
        return None
    if abs(scan.placement.normal @ volume.placement.normal) < 0.999:
        return "its slices have another orientation"
    ours = scan.placement.centers(grid(scan.geometry))
    others = volume.placement.centers(theirs)
    fewer, more = sorted((ours, others), key=len)
    apart = max(np.linalg.norm(more - center, axis=1).min() for center in fewer)
    if scan.is_volume:  # resampled slices lie between the series', or half a slice beyond
        apart = min(apart, _off_the_stack(ours, others, scan.geometry.slice_spacing))
    # The same stack, resampled or evenly spaced, still has its middle in the same place.
    middles = [(centers[0] + centers[-1]) / 2 for centers in (ours, others)]
    if min(apart, np.linalg.norm(middles[0] - middles[1])) > min(volume.pixel_size) / 2:
        return f"its slices lie up to {apart:.3g} mm from the series' positions"
    return None


def _off_the_stack(centers: Floats, stack: Floats, slack: float) -> float:
    """How far the furthest of some points is from the line through a stack's middles."""
    length = float(np.linalg.norm(stack[-1] - stack[0]))
    direction = (stack[-1] - stack[0]) / (length or 1)
    along = ((centers - stack[0]) @ direction).clip(-slack, length + slack)
    return float(np.linalg.norm(centers - stack[0] - along[:, None] * direction, axis=1).max())
