import json
from pathlib import Path

import numpy as np
import pytest

import ctcli as api
from ctcli.base.errors import InputError
from ctcli.io.dicom.ct_pd import View
from tests.io.sources import ct_pd
from tests.io.sources.ct_pd import SPHERES, WATER, write

pytestmark = pytest.mark.usefixtures("ctcli")


def hu_near(result, point, radius):
    """The voxels within a radius of a point in the patient's axes."""
    (_, rows, columns), placed = result.image.shape, result.placement
    down, across = np.indices((rows, columns)) * np.reshape(result.geometry.pixel_size, (2, 1, 1))
    plane = across[..., None] * placed.orientation[:3] + down[..., None] * placed.orientation[3:]
    places = np.array(placed.positions)[:, None, None] + plane
    return result.image[np.linalg.norm(places - point, axis=-1) < radius]


@pytest.mark.parametrize(
    ("how", "upward"),
    [
        ({"generation": 2016}, -1),
        ({"generation": 2020, "explicit": True, "feed": -30.0, "turns": 3}, -1),
        ({"maker": "GE MEDICAL SYSTEMS", "spots": [(0, 0, 0)]}, 1),
        ({"flat": True, "change": lambda file, _: setattr(file, "BodyPartExamined", "HEAD")}, 1),
    ],
    ids=["2016", "2020", "GE", "a head on a flat detector"],
)
def test_fbp_gives_water_and_each_sphere_in_its_place_in_the_patient(how, upward):
    result = api.solve(write("scan", **how), "fbp", filter="hann")
    for share, (x, y, z) in SPHERES:
        assert hu_near(result, (-x, -y, upward * z), 6).mean() == pytest.approx(
            1000 * share, abs=15
        )
    for z in range(40, 81, 4):
        assert abs(hu_near(result, (45, 20, upward * z), 9).mean()) < 8
    assert (result.verdict, result.record["water"]) == ("good", WATER)
    assert "geometry" in result.unchecked


@pytest.mark.parametrize("generation", [2016, 2020])
def test_every_ray_runs_where_the_format_says(generation):
    geometry = api.load_scan(write("scan", generation, turn=10, turns=2)).geometry
    views, middle = geometry.placed_views(), 60 - 20 / 2 / 10
    for view in (0, 7):
        angle, height = 4.68 - 2 * np.pi * view / 10, 60 + 20 * (view - 10) / 10
        source, elements = ct_pd.rays(angle, height, ct_pd.SPOTS[view % 2])
        ours = views.rays(np.arange(12), np.arange(96)[:, None])[view] + views.source[view]
        assert views.source[view] * [-1, 1, -1] == pytest.approx(source - [0, 0, middle], abs=2e-3)
        assert ours * [-1, 1, -1] == pytest.approx(elements - [0, 0, middle], abs=2e-3)


def test_few_views_keep_both_spots_and_the_others_are_never_read(monkeypatch):
    folder, read, values = write("scan"), set(), View.values
    monkeypatch.setattr(View, "values", lambda view: read.add(view.number) or values(view))
    result = api.solve(folder, "tv", take_views=24, iterations=40, size=48, units="mu")
    spots = np.array(result.geometry.orbit.spot_shifts)
    assert (result.geometry.views, (spots[:, 2] > 5).sum()) == (96, 48)
    assert np.abs(np.diff(result.geometry.view_angles()) - 15).max() < 4
    assert len(read) < 110
    assert hu_near(result, (45, 20, -60), 12).mean() == pytest.approx(WATER, rel=0.01)


def test_an_axial_scan_of_several_turns_is_a_circle():
    result = api.solve(write("scan", turn=48, turns=3, feed=0), "fbp", filter="hann")
    assert abs(hu_near(result, (45, 20, -60), 9).mean()) < 8
    assert "coverage" not in result.causes


def test_each_rays_variance_comes_from_the_files_photons():
    scan = api.load_scan(write("scan", turn=8, turns=1))
    expected = np.exp(scan.line_integrals[3]) / np.linspace(1e6, 2e6, 96)
    smooth = [0, 46, 47, 95]
    assert scan._data.variance(3)[:, smooth] == pytest.approx(expected[:, smooth], rel=0.2)


def test_uneven_views_keep_their_own_angles_and_heights():
    folder = write("scan", turn=24, turns=2)
    for file in sorted(Path(folder).glob("*.dcm"))[2:4]:
        file.unlink()
    with pytest.warns(UserWarning, match="it lacks 2"):
        geometry = api.load_scan(folder).geometry
    assert sorted(set(np.diff(geometry.view_angles()).round(2))) == [15, 30]
    assert np.diff(geometry.view_heights()) == pytest.approx(
        np.diff(geometry.view_angles()) / -18, abs=1e-3
    )


def test_info_describes_the_folder_and_simulate_says_what_it_holds(ctcli):
    folder = write("scan", 2016, turn=24, turns=2)
    (row,) = json.loads(ctcli("info", folder, "--json", "--plot", "orbit.png").out)
    assert (row["vendor"], row["views_per_turn"], row["water"]) == ("DICOM-CT-PD 2016", 24, WATER)
    assert row["pitch"] == pytest.approx(20 / (12 * 4 * 595 / 1085.6), abs=1e-3)
    assert Path("orbit.png").stat().st_size > 10_000
    with pytest.raises(InputError, match="holds projections"):
        api.simulate(folder)


def swap(dataset, view):
    dataset[0x7033100B].value, dataset[0x7033100C].value = (
        dataset[tag].value for tag in (0x7033100C, 0x7033100B)
    )


def test_shifts_in_each_others_tags_are_swapped_back():
    right = api.load_scan(write("right", turn=8, turns=1)).geometry
    with pytest.warns(UserWarning, match="swapped"):
        assert api.load_scan(write("wrong", turn=8, turns=1, change=swap)).geometry == right


def setting(tag, value, only=None):
    def change(dataset, view):
        if only in (None, view):
            dataset[tag].value = value

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (setting(0x7029100B, "SPHERICAL"), "SPHERICAL"),
        (setting(0x70391009, "NO"), "LogFlag"),
        (setting(0x7033100B, 0.5), "neither"),
        (setting(0x70311003, 600.0, 3), r"different scanners \(radius\)"),
        (setting(0x70311001, float("nan"), 3), r"\(7031,1001\)"),
        (setting(0x70291010, 13), "pixels"),
        (lambda dataset, _: delattr(dataset, "RescaleSlope"), "RescaleSlope"),
        (setting(0x00200013, 2, 4), "both view 2"),
        (lambda dataset, _: setattr(dataset, "NumberOfFrames", 5), "photon-counting"),
    ],
)
def test_a_folder_that_cannot_be_solved_is_refused_with_its_cause(change, words):
    with pytest.raises(InputError, match=words):
        api.load_scan(write("scan", turn=8, turns=1, change=change))


def test_two_series_and_a_file_that_is_cut_short_are_named():
    write("both/full", turn=8, turns=1)
    write("both/quarter", turn=8, turns=1)
    with pytest.raises(InputError, match="2 series"):
        api.load_scan("both")
    file = Path("both/full/3.dcm")
    for length in (1500, 900, 420):
        file.write_bytes(file.read_bytes()[:length])
        with pytest.raises(InputError, match=r"3\.dcm"):
            api.load_scan("both/full").line_integrals  # noqa: B018
