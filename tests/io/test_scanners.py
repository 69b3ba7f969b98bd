from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctcli import Geometry
from tests.cone import BODIES, cone, measured, solid
from tests.support import distance

NIKON = """[XTekCT]
Name=part
InputSeparator=_
InputFolderName=
SrcToObject=250
SrcToDetector=500
DetectorPixelsX=72
DetectorPixelsY=52
DetectorPixelSizeX=4
DetectorPixelSizeY=4
DetectorOffsetX=0.0
DetectorOffsetY=0
WhiteLevel=60000.0
Projections=60
InitialAngle=0
AngularStep=6
"""
SKYSCAN = """[System]
Camera Pixel Size (um)=9
[Acquisition]
Filename Prefix=part_
Number Of Files=   61
Number of rows= 52
Number Of Columns= 72
Object to Source (mm)=250,0
Camera to Source (mm)=500
Image Pixel Size (um)=2000
Optical Axis (line)= 25.5
Rotation Step (deg)=6.000
Depth (bits)=16
[Reconstruction]
Pixel Size (um)=4000
"""
WAYGATE = """[CalibValue]
NumberImages=18
[Geometry]
FDD=500
FOD=250
VoxelSizeX=2
cx=35.5
cy=25.5
[CT]
NumberImages=60
RotationSector=360
[Detector]
PixelsizeX=2
PixelsizeY=2
[Image]
DimX=72
DimY=52
FreeRay=60000
"""
FILES = {
    "part.xtekct": (NIKON, "part_{:04}.tif", 60),
    "part_.log": (SKYSCAN, "part_{:08}.tif", 61),
    "part.pca": (WAYGATE, "part{:05}.tif", 61),
}


@pytest.mark.parametrize("name", FILES)
def test_a_description_is_read_without_its_projections(ctcli, name):
    Path(name).write_text(FILES[name][0], encoding="utf-16", newline="\r\n")
    (row,) = ctcli("info", name, "--json").json()
    assert (row["path"], row["projections_found"], row["arc"] / row["views"]) == (name, 0, 6)
    expected = cone().to_dict()
    for key in (
        "beam",
        "detector_count",
        "detector_rows",
        "detector_spacing",
        "row_offset",
        "source_to_center",
    ):
        assert row[key] == expected[key]
    assert "there are 0 TIFF" in ctcli.refuses("reconstruct", name, "out.npy")
    Path(name).write_text(FILES[name][0].replace("=500", "=far"))
    assert "should be a number" in ctcli.refuses("info", name)


@pytest.mark.parametrize(("name", "way"), [*zip(FILES, (1, -1, -1), strict=True)])
def test_the_direction_and_the_centre_come_from_the_data(ctcli, name, way):
    text, pattern, count = FILES[name]
    y = measured(g=cone(angles=way * 6 * np.arange(count), detector_offset=-2.4))
    Path("scan").mkdir()
    Path("scan", name).write_text(text)
    for view in range(count):
        tifffile.imwrite(
            f"scan/{pattern.format(view + 1)}", (6e4 * np.exp(-y[:, view])).astype(np.uint16)
        )
    for preview in ("part_arc.tif", "part__rec0001.tif"):
        tifffile.imwrite(f"scan/{preview}", np.zeros((5, 5), np.uint16))
    source = "scan" if way > 0 else f"scan/{name}"
    (row,) = ctcli(
        "reconstruct", source, "x.npy --units mu --model fdk --size 48 --pixel-size 2 --json"
    ).json()
    assert (row["verdict"], row["center"]) == ("good", pytest.approx(33.1, abs=0.2))
    volume = np.load("x.npy")
    assert distance(volume, solid(BODIES, cone(slice_count=len(volume)))) < 0.17


def test_connected_scans_are_not_taken_for_one(ctcli):
    Path("part_.log").write_text(SKYSCAN + "Number of connected scans=2")
    assert "part_~00.log" in ctcli.refuses("reconstruct part_.log out.npy")


def test_nikons_own_files(ctcli, data):
    rows = ctcli("info", data / "formats/nikon", "--json").json()
    assert sorted(row["detector_count"] for row in rows) == [1500, 2000]
    for row in rows:
        g = Geometry(**{key: row[key] for key in Geometry.model_fields if key in row})
        assert (g.views, round(g.arc), round(g.ray_spacing, 4)) == (3142, 360, 0.0136)
