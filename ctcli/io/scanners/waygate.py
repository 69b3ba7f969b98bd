"""Waygate's .pca, which Phoenix and GE scanners write too."""

from ctcli.io.scanners import orbit
from ctcli.io.scanners.description import ScannerDescription, Sections

# A mode has a section of its own, with `Active`. These words in its name mean another orbit.
_MODES = {
    "heli": "a helix",
    "spiral": "a helix",
    "planar": "laminography",
    "lamino": "laminography",
    "trajectory": "a free trajectory",
}


def describe(file: Sections) -> ScannerDescription:
    """Describe a Waygate scan. The calibration's section has a `NumberImages` too, unused here."""
    source, detector = file.positive("FOD"), file.positive("FDD")
    columns, rows = file.count("DimX"), file.count("DimY")

    def spacing(axis: str) -> float:
        """The element spacing from the voxel size, since the stated one may be unbinned."""
        voxel = file.number(f"VoxelSize{axis}", default=file.number("VoxelSizeX", default=0))
        if voxel <= 0:
            return file.positive(f"Pixelsize{axis}")
        seen = voxel * detector / source
        pixel = file.number(f"Pixelsize{axis}", default=0) or seen
        binned = pixel * round(seen / pixel)
        return binned if abs(binned / seen - 1) < 0.01 else seen

    keys = {
        "beam": "cone",
        "detector_count": columns,
        "detector_rows": rows,
        "detector_spacing": spacing("X"),
        "row_spacing": spacing("Y"),
        "detector_offset": file.number("cx", default=(columns - 1) / 2) - (columns - 1) / 2,
        "row_offset": file.number("cy", default=(rows - 1) / 2) - (rows - 1) / 2,
        "source_to_center": source,
        "source_to_detector": detector,
        "views": file.count("NumberImages", "ct"),
        "arc": file.number("RotationSector"),
        "start_angle": 0.0,
    }
    white = file.number("FreeRay", default=0) or None
    cautions = orbit.slight_lean("Tilt", file.number("Tilt", "geometry", 0), columns)
    if _is_on(file.text("Active", "multiscan")):
        cautions += ("it belongs to a multiscan, whose parts ctcli does not join.",)
    names, refusal = (file.path.stem,), _other_orbit(file)
    return ScannerDescription(file.path, "Waygate", keys, white, names, "", refusal, cautions)


def _is_on(value: str) -> bool:
    return value.lower() not in ("", "0", "false", "off", "no")


def _other_orbit(file: Sections) -> str:
    for section in file.sections:
        for word, kind in _MODES.items():
            if word in section and _is_on(active := file.text("Active", section)):
                return orbit.refusal(f"[{section.capitalize()}] Active={active[:20]}", kind)
    if _is_on(still := file.text("NoRotation", "ct")):
        return orbit.refusal(f"NoRotation={still[:20]}", "a sample that does not turn")
    return (
        orbit.leaning("Tilt", file.number("Tilt", "geometry", 0))
        or orbit.leaning("Oblique", file.number("Oblique", "geometry", 0))
        or orbit.rolled("DetectorRot", file.number("DetectorRot", "geometry", 0))
    )
