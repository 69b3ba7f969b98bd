"""Bruker Skyscan's .log."""

from ctcli.io.scanners.description import ScannerDescription, Sections


def wrote(file: Sections) -> bool:
    """Whether a .log is a Skyscan's, and no other program's."""
    return bool(file.text("Object to Source (mm)"))


def describe(file: Sections) -> ScannerDescription:
    """Of connected scans, each has a log of its own, and one more log stands for them all."""
    source, camera = file.positive("Object to Source (mm)"), file.positive("Camera to Source (mm)")
    views, rows = file.count("Number of Files"), file.count("Number of Rows")
    spacing = file.positive("Image Pixel Size (um)") / 1000 * camera / source
    keys = {
        "beam": "cone",
        "detector_count": file.count("Number of Columns"),
        "detector_rows": rows,
        "detector_spacing": spacing,
        "row_spacing": spacing,
        "row_offset": file.number("Optical Axis (line)", default=(rows - 1) / 2) - (rows - 1) / 2,
        "source_to_center": source,
        "source_to_detector": camera,
        "views": views,
        "arc": views * file.number("Rotation Step (deg)"),
        "start_angle": file.number("Scanning Start Angle", default=0),
    }
    prefixes, refusal = (file.text("Filename Prefix"), file.path.stem), ""
    connected = file.number("Number of connected scans", default=1)
    if "~" in file.path.stem:
        prefixes = prefixes[::-1]
    elif connected > 1 and "~" not in prefixes[0]:
        refusal = (
            f"it describes {connected:g} connected scans, which ctcli does not join. Pass the log "
            f"of one of them, such as {file.path.stem}~00.log."
        )
    if file.text("Scanning Trajectory").lower() not in ("", "round"):
        refusal = "its trajectory is no circle, and ctcli has no helix. Use the scanner's software."
    white = 2 ** min(file.number("Depth (bits)", default=16), 32) - 1
    return ScannerDescription(file.path, "Skyscan", keys, white, prefixes, refusal=refusal)
