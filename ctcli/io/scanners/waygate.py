"""Waygate's .pca, which Phoenix and GE scanners write too."""

from ctcli.io.scanners.description import ScannerDescription, Sections


def describe(file: Sections) -> ScannerDescription:
    """`NumberImages` stands in the calibration's section too, where it is not the scan's."""
    source, detector = file.positive("FOD"), file.positive("FDD")
    columns, rows = file.count("DimX"), file.count("DimY")

    def spacing(axis: str) -> float:
        """The detector's pixel size may be the unbinned one. The voxel size never is."""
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
    white = file.number("FreeRay", default=2**16 - 1)
    return ScannerDescription(file.path, "Waygate", keys, white, (file.path.stem,))
