"""A scan as DICOM projections: a C-arm's run, or a file for each view."""

from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.geometry import Floats
from ctcli.imaging.volume import spread_indices
from ctcli.io.dicom import projections
from ctcli.io.dicom.projections import Header
from ctcli.io.folders import walk, without
from ctcli.io.measurement import Stack
from ctcli.io.scanners import open_beam, orbit
from ctcli.io.scanners.source import Conversion, Source, spacings

_STEADY = 0.01  # the share by which a distance may change between views


def describe(path: Path, fields: tuple[Path, ...] = ()) -> Source:
    """Describe the projections in a DICOM file or a folder, less the files in `fields`."""
    headers = projections.read_headers(
        path, without(walk(path), fields) if path.is_dir() else [path]
    )
    first, keys, frames = headers[0], _keys(headers), projections.stack(headers)
    convert, counts, cautions = _meaning(first, frames)
    if counts is False and fields:
        raise InputError(
            f"{path}: its values are logarithms already (Pixel Intensity Relationship LOG). Leave "
            "out --flat and --dark."
        )
    numbers = [header.number for header in headers if header.number is not None]
    has_gaps = (
        len(set(numbers)) == len(headers) <= max(numbers, default=0) - min(numbers, default=0)
    )
    remarks = ["its frames are negatives, so they are inverted."] * (convert == first.inverted)
    if has_gaps and "angles" in keys:
        remarks.append("its Instance Numbers have gaps, so some views may be missing.")
    elif has_gaps:
        cautions += (
            "its Instance Numbers have gaps. The views are taken as if none were missing.",
        )
    return Source(
        path,
        f"DICOM {first.modality}".strip(),
        keys,
        frames,
        counts,
        convert=convert,
        remark=" Also, ".join(remarks),
        unsure=True,
        refusal=_other_orbit(headers),
        cautions=cautions,
    )


def _joined(angles: list[Floats | None]) -> Floats:
    """Every view's angle, without jumps at 180 degrees. It is one zero if a file states none."""
    stated = [part for part in angles if part is not None]
    return (
        np.unwrap(np.concatenate(stated), period=360) if len(stated) == len(angles) else np.zeros(1)
    )


def _keys(headers: list[Header]) -> dict[str, Any]:
    first = headers[0]
    keys: dict[str, Any] = {"beam": "cone"} | (spacings(*first.spacing) if first.spacing else {})
    centre, detector = first.source_to_center or 0, first.source_to_detector or 0
    if detector > 0:
        keys["source_to_detector"] = detector
    if 0 < centre < (detector or np.inf):  # a radiograph may give the detector's distance twice
        keys["source_to_center"] = centre
    # With a turntable, the positioner states the same angle in every view.
    if np.ptp(angles := _joined([header.primary for header in headers])) > 1:
        keys["angles"] = angles.tolist()
    return keys


def _other_orbit(headers: list[Header]) -> str:
    for keyword, distances in (
        ("DistanceSourceToDetector", [header.source_to_detector or 0 for header in headers]),
        ("DistanceSourceToPatient", [header.source_to_center or 0 for header in headers]),
    ):
        if np.ptp(distances) > _STEADY * np.abs(distances).max():
            return orbit.refusal(keyword, "a distance that changes from view to view")
    primary, secondary = (
        _joined([getattr(h, key) for h in headers]) for key in ("primary", "secondary")
    )
    if max(np.ptp(primary), np.ptp(secondary)) <= 1:
        return ""
    return orbit.leaning("PositionerSecondaryAngle", secondary[np.abs(secondary).argmax()])


def _meaning(first: Header, frames: Stack) -> tuple[Conversion, bool | None, tuple[str, ...]]:
    """How a frame becomes intensities or line integrals, whether it is the first, and cautions."""
    if first.table:  # it leads back to intensities
        return np.asarray, True, ()
    logarithmic, falling = first.relationship == "LOG", (first.sign or 0) < 0
    # MONOCHROME1 says only how values are shown. Programs use it for counts and for negatives.
    if not first.sign and (first.white_is_low or logarithmic):
        falling = _is_middle_higher(frames)
    if logarithmic:
        sign = 1 if falling else -1
        air = float((sign * open_beam.tile_levels(frames)).min())
        caution = (
            "its values are logarithms of an unstated scale (Pixel Intensity Relationship LOG), so "
            "the image is only proportional to the attenuation."
        )
        return lambda frame: sign * np.asarray(frame, np.float32) - air, False, (caution,)
    caution = (
        "its values were processed for display (Pixel Intensity Relationship DISP), so the "
        "attenuation is not to scale. Export the original run if you can."
    )
    unknown = first.rescale != (1, 0) and not first.relationship
    cautions = (caution,) * (first.relationship == "DISP")
    return first.inverted if falling else np.asarray, None if unknown else True, cautions


def _is_middle_higher(frames: Stack) -> bool:
    """Whether the values are higher in the frames' middle, where the object is, than around it."""
    views, rows, columns = frames.shape
    middle = np.s_[rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4]
    chosen = map(frames.read, spread_indices(views, 5).tolist())
    planes = (np.asarray(plane, np.float64) for plane in chosen)
    return bool(sum(plane[middle].mean() - plane.mean() for plane in planes) > 0)
