import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import flaws
from benchmarks.measured import SCANS, load
from benchmarks.misfit import judged
from ctcli import __version__
from ctcli.measured.verdict import motion
from ctcli.models.anyview.network import AnyView
from ctcli.projector.redundancy import ray_weights
from tests.cone import YAML, cone, measured
from tests.measured.scans import FLAGS, PARTS, measure, parallel, solved
from tests.support import ELLIPSES, analytic, small

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


@pytest.mark.parametrize("wrong", ["--center 50.5", "--arc 180", "--arc -360"])
@pytest.mark.parametrize("model", ["fbp", "anyview"])
def test_a_wrong_geometry_gives_no_picture_in_silence(ctcli, scan, wrong, model):
    ctcli("simulate images.npy s.npy --geometry small.yaml --photons 1e5 --protocol realistic")
    assert "s.npy: good. The geometry fits" in ctcli("reconstruct s.npy a.npy --model", model).err
    result = ctcli("reconstruct s.npy b.npy --json --model", model, wrong)
    assert "warning: s.npy: bad." in result.err
    assert (result.json()[0]["verdict"], result.json()[0]["causes"]) == ("bad", "geometry")


@pytest.mark.parametrize("wrong", ["--center 66.5", "--center 53.5", "--arc 175", "--arc 360"])
def test_repair_hides_no_wrong_geometry(ctcli, wrong):
    parts = [(0.02, 60, 40, 25, -20, 20), (0.04, 12, 12, -60, 50, 0)]
    y = flaws.everything(measure(parts, parallel()), np.random.default_rng(0))
    row = solved(ctcli, y, f"--model fbp {wrong}")[1]
    assert (row["verdict"], row["causes"]) == ("bad", "geometry")


def test_a_network_that_strays_from_the_data_is_named(ctcli, scan, monkeypatch):
    assert "good." in ctcli("reconstruct scan.npy a.npy").err
    honest = AnyView.forward
    monkeypatch.setattr(AnyView, "forward", lambda *given, **named: 1.03 * honest(*given, **named))
    (row,) = ctcli("reconstruct scan.npy b.npy --json").json()
    assert (row["verdict"], row["causes"]) == ("doubtful", "model")
    assert row["misfit"] == pytest.approx(0.03, abs=0.005)


def test_json_has_a_row_for_each_scan_of_a_batch_that_worked(ctcli):
    Path("in").mkdir()
    np.save("in/a.npy", measure())
    Path("in/b.npy").write_bytes(b"broken")
    result = ctcli.run("reconstruct in out/{name}.npy --json --detector-spacing 2 --model fbp")
    (row,) = result.json()
    assert result.status == 2
    assert list(row) == [
        *("output", "model", "verdict", "causes", "repaired", "misfit", "center"),
        *("input", "seconds", "version", "tilt", "suspected", "unchecked"),
    ]
    assert (row["input"], row["version"], row["tilt"]) == ("in/a.npy", __version__, 0)
    assert row["seconds"] > 0
    assert (row["output"], row["model"], row["center"]) == ("out/a.npy", "fbp", 63.5)


@pytest.mark.parametrize("name", SCANS)
def test_measured_scans_are_good_in_their_geometry_and_bad_on_half_the_arc(data, name):
    grades = judged([load(data, name)], only=("none", "arc halved"))
    assert grades == {"none": "good", "arc halved": "bad"}


def test_a_crop_is_good_if_it_was_asked_for_and_bad_if_a_preset_made_it(ctcli):
    assert solved(ctcli, measure(), "--model tv --size 40 --pixel-size 2")[1]["verdict"] == "good"
    wide = small(detector_count=736, detector_spacing=1.2858, views=32)
    np.save("wide.npy", analytic([(0.01, 235, 235, 0, 0, 0)], wide))
    (row,) = ctcli("reconstruct wide.npy a.npy --geometry clinical --model fbp --json").json()
    assert (row["verdict"], row["causes"]) == ("bad", "geometry")


def test_an_image_far_from_its_data_is_not_good(ctcli):
    few = measure(geometry=parallel(views=8))
    for y, flags in ((few, "--model fbp"), (measure(), "--model cgls --iterations 1")):
        row = solved(ctcli, y, flags)[1]
        assert (row["verdict"], row["causes"]) == ("doubtful", "misfit")


@pytest.mark.parametrize("value", [1e30, -1e30, 300])
def test_fdk_is_judged_by_the_volume_that_it_wrote(ctcli, value):
    Path("cone.yaml").write_text(YAML)
    y = measured()
    y[6:9, 5, 30:36] = value
    np.save("y.npy", y)
    (row,) = ctcli("reconstruct y.npy x.npy --geometry cone.yaml --model fdk --json").json()
    assert row["verdict"] != "good"


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("stretches", [[0], [0, 180]])
def test_missing_wedges_are_coverage_and_weigh_no_view_more(ctcli, beam, stretches):
    angles = np.concatenate([start + np.arange(0, 99, 2.0) for start in stretches])
    g = small(beam=beam, angles=angles, detector_offset=0.25)
    np.savez("y.npz", sinogram=analytic(ELLIPSES, g), angles=angles)
    Path("g.yaml").write_text(json.dumps(g.to_dict()))
    (row,) = ctcli(
        "reconstruct y.npz x.npy --geometry g.yaml --model tv --iterations 40 --json"
    ).json()
    assert (row["verdict"], row["causes"]) == ("doubtful", "coverage")
    weights = np.degrees(ray_weights(g))
    assert weights.max() <= 2.001
    assert weights[:, 96].sum() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("views", [24, 90])
@pytest.mark.parametrize("center", [45, 55, 60, 62, 67, 75])
def test_a_wrong_centre_is_not_blamed_on_the_arc(ctcli, views, center):
    np.save("y.npy", measure(geometry=parallel(views=views)))
    said = ctcli("reconstruct y.npy x.npy --model fbp --center", center, FLAGS).err
    assert ("--center auto" in said, "Check --arc" in said) == (True, False)


def test_views_that_jump_sideways_are_motion(ctcli):
    shifts = np.random.default_rng(0).normal(0, 0.8, 90)
    y = np.stack(
        [ndimage.shift(view, shift) for view, shift in zip(measure(), shifts, strict=True)]
    )
    assert solved(ctcli, y)[1]["causes"] == "motion"


def test_an_empty_scan_gets_a_warning_and_its_geometry_is_unchecked(ctcli):
    np.save("y.npy", measure([(0, 1, 1, 0, 0, 0)]))
    result = ctcli("reconstruct y.npy x.npy --json --model tv --iterations 20", FLAGS)
    assert "all air" in result.err
    assert "geometry" in result.json()[0]["unchecked"]
    assert "geometry fits" not in result.err


def test_a_tilt_is_named_where_it_shows_and_unchecked_where_it_cannot(ctcli):
    Path("cone.yaml").write_text(YAML)
    command = "reconstruct y.npy x.npy --geometry cone.yaml --model fdk --json --force"
    np.save("y.npy", measured(g=cone(detector_tilt=3)))
    said = ctcli(command).err
    assert float(said.split("seems to be tilted by ")[1].split()[0]) == pytest.approx(3, abs=0.3)
    np.save("y.npy", measured([(0.02, (30, 30, 30), (0, 0, 0))], cone(detector_tilt=3)))
    result = ctcli(command, "--center auto")
    assert "tilt" in result.json()[0]["unchecked"]
    assert "tilted by" not in result.err


@pytest.mark.parametrize("arc", [171, 189])
def test_a_wrong_half_turn_of_a_centred_object_is_not_good(ctcli, arc):
    parts = [(0.02, 80, 60, 0, 0, 20), (0.02, 15, 15, 30, 10, 0)]
    row = solved(ctcli, measure(parts, parallel(arc=arc)))[1]
    assert (row["verdict"] != "good", row["causes"]) == (True, "geometry")


@pytest.mark.parametrize("reach", [135, 150, 200])
def test_a_table_that_leaves_the_field_is_no_drift_and_no_wrong_geometry(ctcli, reach):
    row = solved(ctcli, measure([*PARTS, (0.008, reach, 3, 0, -85, 0)]))[1]
    assert ("geometry" in row["causes"], "drift" in row["repaired"]) == (False, False)


@pytest.mark.parametrize("view", [0, 5])
def test_one_wild_ray_is_repaired_or_shows_in_the_misfit(ctcli, view):
    Path("cone.yaml").write_text(YAML)
    y = measured()
    y[35, view, 30] = 1e6
    np.save("y.npy", y)
    command = "reconstruct y.npy x.npy --geometry cone.yaml --model fdk --units mu --json --force"
    assert ctcli(command, "--no-repair").json()[0]["misfit"] > 1
    (row,) = ctcli(command).json()
    assert (row["verdict"], row["repaired"], "geometry" in row["unchecked"]) == (
        "good",
        "outliers",
        False,
    )
    assert np.load("x.npy").max() < 0.1


@pytest.mark.parametrize("views", [12, 14, 16, 18])
@pytest.mark.parametrize("source", [400, 1200])
def test_a_fan_of_few_views_is_not_taken_to_move(views, source):
    distances = {"source_to_center": source, "source_to_detector": source}
    g = parallel(views=views).replace(beam="fan", arc=360, **distances)
    shifts = [motion.horizontal_shifts(measure(PARTS, g, 3e3, seed), g) for seed in range(10)]
    assert sum((shift or 0) > motion.NOTABLE_SHIFT for shift in shifts) <= 1
