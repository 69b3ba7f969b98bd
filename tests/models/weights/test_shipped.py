import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from ctcli.base import resources
from ctcli.models.weights import files, shipped
from tests.models.test_baselines import BASELINES

SHIPPED = shipped.entries()


def test_the_manifest_lists_every_file_and_says_what_its_header_says():
    assert sorted(entry["file"] for entry in SHIPPED.values()) == sorted(
        path.name for path in resources.WEIGHTS.glob("*.safetensors")
    )
    for model, entry in SHIPPED.items():
        loaded = files.load(shipped.verified_path(model))
        assert entry.items() >= loaded.header.model_dump(mode="json", exclude={"network"}).items()
        assert entry["parameters"] == sum(p.numel() for p in loaded.network.parameters())


def test_the_weights_stay_small():
    sizes = {model: shipped.verified_path(model).stat().st_size for model in SHIPPED}
    assert sizes["anyview"] < 5e6
    baselines = [sizes.pop(model) for model in BASELINES]
    assert max(baselines) < 2e6
    assert sum(sizes.values()) < 25e6


def test_every_shipped_network_is_far_ahead_of_fbp_on_real_ct(ctcli, data):
    rows = ctcli(
        "evaluate",
        data / "ct/val/KiTS-00072/s1-003.dcm",
        "--views 64 --json --model",
        ",".join(["fbp", "tv", *SHIPPED]),
    ).json()
    scores = {row["model"]: row["psnr"] for row in rows}
    for model in SHIPPED:  # RED-CNN has no pooling, so it sees the least of a streak
        assert scores[model] > scores["fbp"] + (7 if model == "red-cnn" else 8), model
    assert scores["anyview"] > scores["tv"] + 2


def test_quality_buys_a_better_image_and_anyview_beats_tv_on_a_head(ctcli):
    scores = [
        ctcli("evaluate sample --size 256 --views 24 --json --model", m).json()[0]["psnr"]
        for m in ("tv", "anyview --quality fast", "anyview", "anyview --quality best")
    ]
    assert scores[1] + 0.3 < scores[2] < scores[3] - 0.03
    assert scores[2] > scores[0]


def test_a_detector_finer_than_the_pixels_gives_no_streaks(ctcli):
    ctcli("simulate sample fine.npy --size 256 --views 48 --detector-spacing 1.6")
    ctcli("reconstruct fine.npy whole.npy")
    averaged = np.load("whole.npy").reshape(64, 4, 64, 4).mean((1, 3))
    errors = {}
    for model in ("tv", "anyview"):
        ctcli(f"reconstruct fine.npy {model}.npy --size 64 --model {model}")
        errors[model] = np.std(np.load(f"{model}.npy")[0] - averaged)
    assert errors["anyview"] < errors["tv"] / 10


def test_data_that_determine_the_pixels_give_them_back(ctcli):
    (row,) = ctcli("evaluate sample --size 64 --views 64 --json --model anyview").json()
    assert row["rmse_hu"] < 1


def test_float32_gives_the_image_that_bfloat16_gives(ctcli, scan, monkeypatch):
    for name, halved in (("halved", True), ("plain", False)):  # emulated where it must be
        monkeypatch.setattr("ctcli.base.runtime.has_bfloat16", lambda kind, halved=halved: halved)
        ctcli(f"reconstruct scan.npy {name}.npy --slices 0:1")
    assert 0 < np.abs(np.load("halved.npy") - np.load("plain.npy")).mean() < 1


def test_a_scan_outside_the_training_gets_a_warning_that_names_a_model_that_fits(ctcli):
    ctcli("simulate phantom s.npy --size 256 --views 20 --arc 150")
    warning = ctcli("reconstruct s.npy a.npy --model mist").err
    assert all(
        words in warning
        for words in ("20 views (trained for 32 to 128)", "arc of 150", "--model anyview fits")
    )
    assert "trained for" not in ctcli("reconstruct s.npy b.npy").err


def test_a_warning_is_given_once_for_all_patients(ctcli, scan):
    for patient in "ab":
        ctcli(f"reconstruct scan.npy patients/{patient}/ --model fbp")
    said = ctcli("evaluate patients --geometry small.yaml --views 8 --model learn").err
    assert said.count("outside what learn was trained for") == 1


def test_a_scan_that_a_network_cannot_take_names_a_model_that_can(ctcli):
    ctcli("simulate phantom s.npy --size 32 --views 2")
    assert "--model tv" in ctcli.refuses("reconstruct s.npy a.npy --model mist")


def test_a_shipped_file_is_checked_against_the_manifest(ctcli, scan, monkeypatch):
    shutil.copytree(resources.WEIGHTS, "installed")
    monkeypatch.setattr(resources, "WEIGHTS", Path("installed"))
    with shipped.verified_path("mist").open("ab") as file:
        file.write(b" ")
    assert "SHA-256" in ctcli.refuses("reconstruct scan.npy out.npy --model mist")


@pytest.mark.parametrize(
    "damage", [lambda d: b"", lambda d: d[:-9], lambda d: d[:-9] + bytes([d[-9] ^ 1]) + d[-8:]]
)
def test_damaged_weights_are_refused(ctcli, scan, damage):
    Path("w.safetensors").write_bytes(damage(shipped.verified_path("mist").read_bytes()))
    assert "w.safetensors" in ctcli.refuses("reconstruct scan.npy out.npy --weights w.safetensors")


def test_other_programs_weights_are_refused(ctcli, scan):
    torch.save({"a": torch.ones(3)}, "pickled.pt")
    safetensors.torch.save_file({"a": torch.ones(3)}, "foreign.safetensors")
    assert "not a readable safetensors" in ctcli.refuses(
        "reconstruct scan.npy out.npy --weights pickled.pt"
    )
    assert "names no model" in ctcli.refuses(
        "reconstruct scan.npy out.npy --weights foreign.safetensors"
    )
    assert "for mist, not anyview" in ctcli.refuses(
        "reconstruct scan.npy out.npy --model anyview --weights", shipped.verified_path("mist")
    )


def test_a_network_with_no_weights_says_how_to_get_some(ctcli, scan, monkeypatch):
    Path("empty.json").write_text(json.dumps({"format_version": 1, "weights": []}))
    monkeypatch.setattr(resources, "MANIFEST", Path("empty.json"))
    assert "ctcli train" in ctcli.refuses("reconstruct scan.npy out.npy --model mist")
