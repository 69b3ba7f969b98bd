import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctcli import Geometry, load_scan
from ctcli.io.measurement import Choice
from ctcli.io.scans import open_measurement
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


def frames(pattern, numbers, air=57000, columns=72):
    """Noisy air around a dark middle, whose value tells the frames apart."""
    random = np.random.default_rng(0)
    for number in numbers:
        frame = random.normal(air, 200, (52, columns)).astype(np.uint16)
        frame[10:40, 20:50] = 1000 + number
        tifffile.imwrite(pattern.format(number), frame)


def opened(name, **choice):
    """The measurement, its frames' numbers, and what was said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = open_measurement(name, choice=Choice(**choice))
    numbers = (np.array([frame[20, 30] for frame in found.data]) - 1000).tolist()
    return found, numbers, " ".join(str(warning.message) for warning in said)


def changed(text, **lines):
    """With lines added at the top of their sections."""
    for section, line in lines.items():
        text = text.replace(f"[{section}]\n", f"[{section}]\n{line}\n")
    return text


@pytest.mark.parametrize(
    ("line", "air", "white", "words"),
    [
        ("Reference Intensity=57000", 30000, 57000, ""),
        ("", 58000, 58000, "brightest part"),
        ("", 30000, 65535, "largest possible count"),
    ],
)
def test_a_skyscans_white_level_is_the_stated_one_or_else_the_airs(ctcli, line, air, white, words):
    Path("part_.log").write_text(changed(SKYSCAN, Acquisition=line))
    frames("part_{:08}.tif", range(61), air)
    found, _, said = opened("part_.log")
    assert found.flat.read(0) == pytest.approx(white, rel=1e-3)
    assert words in said if words else not said


@pytest.mark.parametrize("prefix", ["part_", "part_~00"])
def test_connected_scans_are_named_and_not_taken_for_one(ctcli, prefix):
    text = changed(SKYSCAN, Acquisition=f"Filename Prefix={prefix}\nNumber of connected scans=2")
    Path("part_.log").write_text(text)
    frames("part_~00{:08}.tif", range(61))
    assert "part_~00.log, part_~01.log" in ctcli.refuses("reconstruct part_.log out.npy")
    for part in ("00", "01"):
        Path(f"part_~{part}.log").write_text(text)
    assert "part_~00.log, part_~01.log" in ctcli("info part_.log --json").json()[0]["note"]
    assert "there are 0 TIFF" in ctcli.refuses("reconstruct part_~01.log out.npy")
    frames("part_~01{:08}.tif", range(100, 161))
    _, numbers, said = opened("part_~01.log")
    assert numbers == list(range(100, 161))
    assert "one of 2 connected scans" in said


@pytest.mark.parametrize("model", ["Skyscan1172", "SkyScan1272"])
def test_a_skyscan_may_state_one_file_more_than_it_writes(ctcli, model):
    Path("part_.log").write_text(changed(SKYSCAN, System=f"Scanner={model}"))
    frames("part_{:08}.tif", range(60))
    found, _, said = opened("part_.log")
    assert found.stated["angles"] == pytest.approx(6 * np.arange(60))
    assert ("states 61 projections" in said) == ("1172" not in model)
    assert ctcli("info part_.log --json").json()[0]["views"] == 60
    Path("part_00000017.tif").rename("part_00000060.tif")
    assert "after part_00000016.tif is missing" in ctcli.refuses("reconstruct part_.log out.npy")


def test_joined_camera_positions_take_their_width_from_the_projections(ctcli):
    line = "Number Of Horizontal Offset Positions=2"
    Path("part_.log").write_text(changed(SKYSCAN, Acquisition=line))
    assert "Offset Positions=2" in ctcli("info part_.log --json").json()[0]["note"]
    frames("part_{:08}.tif", range(61))
    assert "Offset Positions=2" in ctcli.refuses("reconstruct part_.log out.npy")
    frames("part_{:08}.tif", range(61), columns=136)
    assert ctcli("info part_.log --json").json()[0]["detector_count"] == 136
    assert opened("part_.log")[0].data.shape == (61, 52, 136)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.xtekct", NIKON + "ObjectRoll=20", "ObjectRoll=20"),
        ("a.xtekct", NIKON + "Pitch=4.5", "Pitch=4.5 describes a helix"),
        ("a.xtekct", NIKON.replace("XTekCT", "XTekHelixCT"), "a helix"),
        ("a.xtekhelixct", NIKON, "a helix"),
        ("a.pca", WAYGATE + "[Helixscan]\nActive=1", "[Helixscan] Active=1 describes a helix"),
        ("a.pca", WAYGATE + "[Trajectory]\nActive=1", "[Trajectory]"),
        ("a.pca", WAYGATE + "[PlanarCT]\nActive=1", "laminography"),
        ("a.pca", changed(WAYGATE, Geometry="Tilt=45,0"), "Tilt=45"),
        ("a.pca", changed(WAYGATE, Geometry="DetectorRot=90"), "DetectorRot=90"),
        ("a.pca", changed(WAYGATE, CT="NoRotation=1"), "does not turn"),
        ("a.log", SKYSCAN + "Scanning Trajectory=SPIRAL", "SPIRAL describes a helix"),
    ],
    ids=range(11),
)
def test_another_orbit_is_described_and_refused_by_name(ctcli, name, text, words):
    Path("scan").mkdir()
    Path("scan", name).write_text(text)
    (row,) = ctcli("info scan --json").json()
    assert (row["detector_count"], words in row["note"]) == (72, True)
    assert words in ctcli.refuses("reconstruct scan out.npy --model fdk")


def test_an_upright_circle_is_not_refused_for_its_alignment(ctcli):
    Path("a.pca").write_text(WAYGATE + "[Helixscan]\nActive=0\n[AutoScO]\nActive=1")
    assert ctcli("info a.pca --json").json()[0]["note"] is None
    Path("part.xtekct").write_text(NIKON + "ObjectTilt=0.9\nObjectRoll=-0.4")
    frames("part_{:04}.tif", range(60))
    found, _, said = opened("part.xtekct")
    assert (found.stated["detector_tilt"], found.stated["axis_tilt"], said) == (-0.4, 0.9, "")


def test_a_field_with_a_projections_name_is_no_projection(ctcli):
    Path("part.xtekct").write_text(NIKON)
    frames("part_{:04}.tif", [*range(61), 9999])
    fields = Path("part_0000.tif"), Path("part_9999.tif").absolute()
    assert opened("part.xtekct", fields=fields)[1] == list(range(1, 61))


def test_a_start_angle_keeps_the_step_and_the_direction_that_the_data_show(ctcli):
    y = measured(g=cone(angles=-6 * np.arange(61)))
    Path("part.pca").write_text(WAYGATE)
    for view in range(61):
        tifffile.imwrite(f"part{view:05}.tif", (6e4 * np.exp(-y[:, view])).astype(np.uint16))
    scan = load_scan("part.pca", start_angle=40)
    assert scan.geometry.view_angles() == pytest.approx(40 - 6 * np.arange(61))


def test_nikons_own_files(ctcli, data):
    rows = ctcli("info", data / "formats/nikon", "--json").json()
    assert sorted(row["detector_count"] for row in rows) == [1500, 2000]
    for row in rows:
        g = Geometry(**{key: row[key] for key in Geometry.model_fields if key in row})
        assert (g.views, round(g.arc), round(g.ray_spacing, 4)) == (3142, 360, 0.0136)
