"""The commands on scans that describe themselves."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.io.builders import save, series
from tests.io.sources import test_flexray, test_r2_gaussian, test_radiographs, test_zeiss


@pytest.mark.parametrize("name", ["flexray", "flexray-upright", "c-arm.dcm", "r2"])
@pytest.mark.parametrize("described", [False, True])
def test_the_cases_show_their_body(ctcli, cases, name, described):
    grid = ("--geometry", cases / "cone/cone.yaml") if described else ("--size 64 --pixel-size 1",)
    ctcli("reconstruct", cases / "cone" / name, "x.npy --units mu --model fdk", *grid)
    error = np.load("x.npy") - np.load(cases / "cone/truth.npz")["body"]
    assert np.sqrt(np.mean(error**2)) < (0.0019 if name == "r2" else 0.0013)


def test_info_and_the_batch_form_take_every_kind(ctcli):
    test_r2_gaussian.folder(name="all/r2", mode="parallel")
    shutil.move(test_flexray.folder(), "all/flex")
    shutil.move(test_zeiss.txrm(8), "all")
    save("all/run", test_radiographs.xa())
    series("all/slices", [0, 1])
    vendors = {"r2": "R2-Gaussian", "flex": "FleX-ray", "a.txrm": "Zeiss", "run": "DICOM XA"}
    for name, vendor in vendors.items():
        (row,) = ctcli(f"info all/{name} --json").json()
        assert (row["kind"], row["vendor"], row["path"]) == ("scanner", vendor, f"all/{name}")
    ctcli("reconstruct all out/{name}.npy --units mu --model fbp --no-repair")
    assert {file.stem for file in Path("out").glob("*.npy")} == {"r2", "flex", "a", "run"}
    assert "simulate" in ctcli.refuses("reconstruct all/slices x.npy")


def test_fields_that_are_named_are_turned_as_the_views_are(ctcli, cases):
    scan, flags = cases / "cone/flexray", "--units mu --model fdk --no-repair"
    ctcli("reconstruct", scan, "own.npy", flags)
    ctcli("reconstruct", scan, "named.npy --flat io*.tif --dark di*.tif", flags)
    assert np.array_equal(np.load("own.npy"), np.load("named.npy"))


def test_a_geometry_of_another_beam_takes_only_the_angles_and_a_field_may_be_dicom(ctcli):
    stored = 4095 - test_radiographs.COUNTS
    run = {"PositionerPrimaryAngleIncrement": 30, "PixelIntensityRelationshipSign": -1}
    save("run.dcm", test_radiographs.xa(stored, **run))
    save("flat.dcm", test_radiographs.xa(np.full_like(stored[0], 95)))
    Path("g.yaml").write_text("beam: parallel\ndetector_spacing: 1.5")
    ctcli("reconstruct run.dcm x.npy --geometry g.yaml --flat flat.dcm --units mu --model fbp")
    assert 0.03 < np.load("x.npy").max() < 0.1
