import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml

from ctcli import Geometry
from ctcli.base.errors import InputError
from tests.cone import YAML, cone
from tests.orbits import by_hand, free, helix, matrices_of, parallel, random_vectors

pytestmark = pytest.mark.usefixtures("ctcli")
SHIFTS = np.random.default_rng(0).normal(0, 2, (24, 2)).round(3)
ORBITS = [
    helix(spot_shifts=[[0.2, 0, 0], [0.2, -0.7, 5]], detector_offset=1.5),
    cone(axis_tilt=30, detector_slant=4, detector_tilt=2, shifts=SHIFTS),
    parallel(axis_tilt=20, shifts=SHIFTS),
    free(random_vectors(24), shifts=SHIFTS),
    cone(heights=np.arange(24.0) - 5),
]
FREE = "beam: cone\ndetector_count: 72\ndetector_rows: 52\nimage_size: 48\npixel_size: 2\n"


def load(text, **overrides):
    Path("scanner.yaml").write_text(text)
    return Geometry.load("scanner.yaml", **overrides)


def elements(g):
    views = g.placed_views()
    return views.rays(np.arange(g.detector_rows)[:, None]) + views.source[:, None, None]


def test_a_leaning_source_rises_and_a_helix_climbs_whichever_way_it_turns():
    assert cone(axis_tilt=30).view_vectors()[:, 2] == pytest.approx(125)
    for arc in (720, -720):
        heights = cone(feed=12, arc=arc).view_vectors()[:, 2]
        assert heights == pytest.approx(np.arange(24) - 11.5)
    wrapped = cone(feed=12, angles=np.arange(24) * 30 % 360)
    assert wrapped.view_heights() == pytest.approx(np.arange(24) - 11.5)


@pytest.mark.parametrize("g", ORBITS[:3])
def test_every_element_lies_where_the_keys_say(g):
    assert elements(g) == pytest.approx(by_hand(g)[1].transpose(1, 0, 2, 3), abs=1e-4)


@pytest.mark.parametrize("g", ORBITS)
def test_an_orbit_is_stored_as_numbers_and_keeps_its_rays_when_it_is_cut_or_binned(g):
    stored = json.loads(json.dumps(g.to_dict()))
    for copy in (Geometry(**stored), load(yaml.safe_dump(stored)), pickle.loads(pickle.dumps(g))):
        assert elements(copy) == pytest.approx(elements(g), abs=1e-4)
        assert (copy.grid, copy.format_version) == (g.grid, 3)
    assert hash(Geometry(**stored)) == hash(Geometry(**stored))
    part = g.with_views([7, 2, 9]).cropped(range(2, 10), columns=range(6, 60))
    assert elements(part) == pytest.approx(elements(g)[[7, 2, 9], 2:10, 6:60], abs=1e-4)
    binned = part.with_parts(part.detector_array.binned(3))
    assert elements(binned) == pytest.approx(elements(part)[:, 1:6:3, 1::3], abs=1e-4)
    assert elements(Geometry(**binned.to_dict())) == pytest.approx(elements(binned), abs=1e-4)


def test_a_circle_is_stored_as_it_was_before():
    assert (cone().format_version, "feed" in repr(cone()) + str(cone().to_dict())) == (2, False)


def test_the_helical_preset_counts_views_in_a_turn_and_has_the_turns_for_its_slices():
    g = Geometry.load("helical", views=32, slice_count=180, slice_spacing=1)
    assert (g.views, g.arc, g.feed / g.collimation) == (192, 2160, pytest.approx(1, abs=1e-3))
    assert g.replace(slice_count=400).views == 384
    assert Geometry.load("helical", views=32, arc=720).views == 64


@pytest.mark.parametrize(
    "text",
    [
        lambda rows: "\n".join(",".join(row) for row in rows),
        lambda rows: (
            "\ufeffcolumns;rows\r\n" + "\r\n".join(";".join(r).replace(".", ",") for r in rows)
        ),
        lambda rows: ",u,v\n" + "\n".join(f"{n},{u},{v}" for n, (u, v) in enumerate(rows)),
        lambda rows: "# shifts\n\n" + "\n".join("\t".join(row) + " # a view" for row in rows),
        lambda rows: json.dumps([list(map(float, row)) for row in rows]),
        lambda rows: str(np.array(rows, float)),
        lambda rows: "row_shift,column_shift\n" + "\n".join(f"{v},{u}" for u, v in rows),
    ],
    ids=["csv", "a spreadsheet", "pandas", "comments", "json", "printed", "rows first"],
)
def test_shifts_are_read_as_people_save_them(text):
    Path("lab").mkdir()
    Path("lab/shifts.csv").write_text(text(SHIFTS.astype(str)), "utf-8", newline="")
    Path("lab/scanner.yaml").write_text(YAML + "shifts: shifts.csv\n")
    assert np.array(Geometry.load("lab/scanner.yaml").shifts) == pytest.approx(SHIFTS)


def test_a_list_of_shifts_gives_the_number_of_views():
    assert load(YAML.replace("views: 24", f"shifts: {SHIFTS[:9].tolist()}")).views == 9


def test_matrices_are_read_from_a_line_each_from_three_and_from_an_array():
    vectors = random_vectors(5)
    matrices = matrices_of(vectors, 52, 72)
    np.savetxt("one.txt", matrices.reshape(5, 12))
    np.savetxt("three.txt", matrices.reshape(15, 4), delimiter=",")
    np.save("array.npy", matrices)
    for given in ("one.txt", "three.txt", "array.npy", matrices.tolist()):
        g = load(f"{FREE}matrices: {given}\n")
        assert g.view_vectors()[:, :3] == pytest.approx(vectors[:, :3])
        rows, columns = g.placed_views().shadows(np.array([10.0, -20, 5]))
        places = matrices @ [10, -20, 5, 1]
        assert np.hstack([columns, rows]) == pytest.approx(places[:, :2] / places[:, 2:])


def spoilt(numbers, view, columns, value):
    numbers = numbers.reshape(-1, 12).copy()
    numbers[view, columns] = value
    return numbers


VECTORS = cone().view_vectors()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vectors": spoilt(VECTORS, 5, [0, 1, 2], [3, 4, 5])}, "view 5.*inside the grid"),
        ({"vectors": spoilt(VECTORS, 7, [9, 10, 11], 0)}, "view 7.*zero or parallel"),
        ({"vectors": spoilt(VECTORS, 0, [0, 1], [90, 250])}, "view 0.*detector's plane"),
        ({"vectors": spoilt(VECTORS, 3, 4, 1e30)}, "view 3.*not finite"),
        (
            {"matrices": spoilt(matrices_of(VECTORS, 52, 72), 11, [8, 9, 10], 0)},
            "view 11.*singular",
        ),
        ({"vectors": VECTORS[:, :11]}, "24 x 11 numbers, and needs a line of 12"),
        ({"vectors": VECTORS, "source_to_center": 9}, "source_to_center cannot apply"),
        ({"vectors": VECTORS, "views": 9}, "views is 9"),
        ({"vectors": spoilt(VECTORS, 0, [3, 4], [0, -400])}, "view 0.*behind its source"),
        ({"vectors": VECTORS, "shifts": SHIFTS[:9]}, "9 lines, and there are 24 views"),
        ({"vectors": VECTORS, "beam": "fan"}, "needs beam: cone"),
        ({"vectors": "absent.geom"}, "absent.geom"),
    ],
)
def test_an_impossible_view_is_refused_with_its_number(keys, words):
    listed = {key: np.asarray(value).tolist() for key, value in keys.items()}
    with pytest.raises(InputError, match=words):
        load(yaml.safe_dump(yaml.safe_load(FREE) | listed))


def test_fewer_views_of_a_list_of_vectors_are_spread_through_it():
    g = free(random_vectors(24), shifts=SHIFTS)
    assert elements(g.replace(views=6)) == pytest.approx(elements(g)[::4])


def test_a_grid_that_is_left_out_lies_between_the_sources_and_the_detectors():
    crossed = np.vstack([VECTORS, np.roll(VECTORS.reshape(-1, 4, 3), 1, 2).reshape(-1, 12)])
    line = [[x, 0, 600, 0, 0, -20, 2, 0, 0, 0, 2, 0] for x in range(-100, 101, 25)]
    for vectors, least, most in ((crossed, 80, 200), (line, 20, 40)):
        g = Geometry(beam="cone", detector_count=72, detector_rows=52, vectors=vectors)
        assert least < g.slice_count * g.slice_spacing <= most
        assert 100 < g.image_size[0] * g.pixel < 200


# The first view of the example in RTK's documentation, with the matrix that RTK computed for it.
RTK = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
  <SourceToIsocenterDistance>1000</SourceToIsocenterDistance>
  <SourceToDetectorDistance>1536</SourceToDetectorDistance>
  <Projection>
    <GantryAngle>271.847274780273</GantryAngle>
    <ProjectionOffsetX>-117.056503295898</ProjectionOffsetX>
    <ProjectionOffsetY>-1.01195001602173</ProjectionOffsetY>
  </Projection>
</RTKThreeDCircularGeometry>
"""
RTK_MATRIX = [
    [-166.5093078829, 0, -1531.42837748039, -117056.503295898],
    [-1.01142410874151, -1536, 0.0326206557691505, -1011.95001602173],
    [-0.999480303105996, 0, 0.0322354417240802, -1000],
]


def test_rtks_file_puts_a_point_where_rtks_matrix_does():
    Path("geometry.xml").write_text(RTK)
    g = Geometry.load("geometry.xml", detector_count=512, detector_rows=384, detector_spacing=0.8)
    rows, columns = g.placed_views().shadows(np.array([30.0, -20, 50]))
    u, v, w = np.array(RTK_MATRIX) @ [30, 50, 20, 1]
    assert (columns.item(), rows.item()) == pytest.approx(
        (u / w / 0.8 + 255.5, v / w / 0.8 + 191.5)
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</Projection>", "", "not valid XML"),
        ("RTKThreeD", "Other", "no geometry of RTK's"),
        ("271.8", "x", "GantryAngle of view 0"),
        (
            "<Projection>",
            "<RadiusCylindricalDetector>9</RadiusCylindricalDetector><Projection>",
            "cyl",
        ),
    ],
)
def test_another_xml_file_is_refused_with_its_cause(old, new, words):
    Path("geometry.xml").write_text(RTK.replace(old, new))
    with pytest.raises(InputError, match=words):
        Geometry.load("geometry.xml", detector_count=64)


def test_a_flying_spot_on_free_vectors_moves_each_source_once():
    g = free(random_vectors(6), spot_shifts=[[1, 0.5, 0], [-1, -0.5, 2]])
    assert np.allclose(g.with_views(range(4)).view_vectors(), g.view_vectors()[:4])
