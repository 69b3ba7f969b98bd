"""Files that users of earlier releases have stored. They are never rewritten."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from ctcli import Geometry
from ctcli.io.sinograms import read_description
from ctcli.training import checkpoint, config


@pytest.fixture(autouse=True)
def _version_1(ctcli, monkeypatch):
    shutil.copytree(Path(__file__).parent / "stored" / "v1", ".", dirs_exist_ok=True)
    monkeypatch.setattr("ctcli.base.runtime.has_bfloat16", lambda kind: False)


def test_a_geometry_and_a_sinograms_json_open_whole():
    description = read_description(Path("scan.npy"))
    assert description.geometry == Geometry.load("scanner.yaml")
    assert (description.geometry.center, description.geometry.angles[2]) == (11.75, 75)
    assert (description.noise.photons, description.placement.positions) == (
        1e5,
        ((-100, -90, 12.5),),
    )


@pytest.mark.parametrize("source", ["scan.npy", "-"])
def test_weights_give_the_image_that_they_gave(ctcli, monkeypatch, source):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("scan.stream").read_bytes()))
    )
    ctcli("reconstruct", source, "out.npy --weights run/weights.safetensors")
    assert np.abs(np.load("out.npy") - np.load("expected.npy")).max() < 1


def test_a_training_file_opens_and_its_checkpoint_resumes(ctcli):
    assert config.load("anyview", "training.yaml").training.pool == 2
    ctcli("train phantom --out run --resume --steps 44")
    assert [point.step for point in checkpoint.load(Path("run"))[0].progress.curve] == [40, 44]


@pytest.mark.parametrize("source", ["cone.npy", "-"])
def test_a_cone_beams_files_open_whole(ctcli, monkeypatch, source):
    stored = Path(__file__).parent / "stored" / "v2"
    shutil.copytree(stored, "v2")
    monkeypatch.chdir("v2")
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("cone.stream").read_bytes()))
    )
    geometry = Geometry.load("cone.yaml")
    assert read_description(Path("cone.npy")).geometry == geometry
    assert (geometry.row_center, geometry.detector_tilt, geometry.image_shape) == (
        4,
        2,
        (6, 12, 12),
    )
    assert Geometry.load("corners.yaml").fit_to_field == "corners"
    ctcli("reconstruct", source, "out.npy --model fdk --units mu")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("mu.stream").read_bytes())))
    (row,) = ctcli("evaluate - out.npy --input-units mu --json").json()
    assert row["rmse_hu"] < 10
