from pathlib import Path

import numpy as np
import pytest

from benchmarks import flaws
from benchmarks.measured import SCANS, load
from benchmarks.misfit import judged
from ctcli.models.anyview.network import AnyView
from tests.measured.scans import measure, parallel, solved

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


@pytest.mark.parametrize(
    "wrong", ["--center 50.5", "--arc 180", "--size 40 --pixel-size 4", "--arc -360"]
)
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
    assert list(row) == ["output", "model", "verdict", "causes", "repaired", "misfit", "center"]
    assert (row["output"], row["model"], row["center"]) == ("out/a.npy", "fbp", 63.5)


@pytest.mark.parametrize("name", SCANS)
def test_measured_scans_are_good_in_their_geometry_and_bad_on_half_the_arc(data, name):
    grades = judged([load(data, name)], only=("none", "arc halved"))
    assert grades == {"none": "good", "arc halved": "bad"}
