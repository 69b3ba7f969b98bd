"""Nikon's .xtekct, and the .xtekhelixct of its helical scans."""

from ctcli.io.folders import suffix
from ctcli.io.scanners import orbit
from ctcli.io.scanners.description import ScannerDescription, Sections

HELICAL = ".xtekhelixct"


def describe(file: Sections) -> ScannerDescription:
    """Describe a Nikon scan with even angular steps, as readers disagree on its angle files."""
    views, across = file.count("Projections"), file.positive("DetectorPixelSizeX")
    down = file.positive("DetectorPixelSizeY")
    keys = {
        "beam": "cone",
        "detector_count": file.count("DetectorPixelsX"),
        "detector_rows": file.count("DetectorPixelsY"),
        "detector_spacing": across,
        "row_spacing": down,
        "detector_offset": file.number("DetectorOffsetX", default=0) / across,
        "row_offset": file.number("DetectorOffsetY", default=0) / down,
        "source_to_center": file.positive("SrcToObject"),
        "source_to_detector": file.positive("SrcToDetector"),
        "views": views,
        "arc": views * file.number("AngularStep"),
        "start_angle": file.number("InitialAngle", default=0),
    }
    lean, roll = file.number("ObjectTilt", default=0), file.number("ObjectRoll", default=0)
    if roll and not orbit.rolled("ObjectRoll", roll):
        keys["detector_tilt"] = roll  # with the sign that CIL's reader gives it
    if lean:
        keys["axis_tilt"] = lean  # the data are asked for its sign
    name, separator = file.text("Name"), file.text("InputSeparator")
    prefixes = name + separator, file.text("InputName"), name, file.path.stem
    white = file.number("WhiteLevel", default=0) or None
    return ScannerDescription(
        file.path,
        "Nikon",
        keys,
        white,
        prefixes,
        file.text("InputFolderName"),
        _helix(file) or orbit.rolled("ObjectRoll", roll),
    )


def _helix(file: Sections) -> str:
    if pitch := file.number("Pitch", default=0):
        return orbit.refusal(f"Pitch={pitch:g}", "a helix")
    if suffix(file.path) == HELICAL or "xtekhelixct" in file.sections:
        return orbit.refusal("XTekHelixCT", "a helix")
    return ""
