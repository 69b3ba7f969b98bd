"""Nikon's .xtekct."""

from ctcli.io.scanners.description import ScannerDescription, Sections


def describe(file: Sections) -> ScannerDescription:
    """Angles are even steps: readers disagree on whether .ang and _ctdata.txt are right."""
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
    name, separator = file.text("Name"), file.text("InputSeparator")
    prefixes = name + separator, file.text("InputName"), name, file.path.stem
    white = file.number("WhiteLevel", default=2**16 - 1)
    return ScannerDescription(
        file.path, "Nikon", keys, white, prefixes, file.text("InputFolderName")
    )
