"""Attenuation is never taken for HU."""

import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctcli.imaging.volume import Placement
from ctcli.io import images
from ctcli.io.volumes import open_volume, open_volumes
from tests.io import builders


@pytest.mark.parametrize("name", ["mu.nii.gz", "mu.tif", "mu.dcm", "mu/"])
def test_written_attenuation_says_so_itself(ctcli, scan, name):
    ctcli("reconstruct scan.npy hu.npy --model fbp")
    ctcli("reconstruct scan.npy", name, "--model fbp --units mu")
    for flag in ("", "--input-units hu"):
        assert ctcli("evaluate hu.npy", name, "--json", flag).json()[0]["rmse_hu"] < 0.1


def test_a_stream_carries_its_unit(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO())
    monkeypatch.setattr(sys, "stdout", pipe)
    placement = Placement.centred(1, ((2, 2), (1, 1)))
    layout = images.Layout((1, 2, 2), (1, 1), placement, "fbp", 8, "mu")
    images.write("-", layout, [np.full((2, 2), 0.04, np.float32)], False)
    pipe.seek(0)
    monkeypatch.setattr(sys, "stdin", pipe)
    assert np.allclose(open_volume("-").read(0), 1000)


def test_the_first_releases_unlabelled_attenuation_is_recognised(ctcli, scan):
    stated = {"axes": "ZYX", "unit": "mm", "Info": "ctcli fbp, 32 views, research only"}
    for values in (scan, 0.02 * (1 + scan / 1000)):
        tifffile.imwrite("old.tif", values, imagej=True, metadata=stated)
        assert np.allclose(list(open_volume("old.tif")), scan, atol=0.01)


@pytest.mark.parametrize(
    "words",
    [
        "simulate a.npy",
        "evaluate images.npy a.npy",
        "evaluate a.npy --model fbp",
        "noise-sweep a.npy --model fbp",
        "train a.npy --out run --steps 1",
        "train images.npy --val a.npy --out run --steps 1",
    ],
)
@pytest.mark.parametrize(
    "stored",
    [
        lambda hu: 0.02 * (1 + hu / 1000),
        lambda hu: hu + 1000,
        lambda hu: (hu / 10 + 120).astype("u1"),
    ],
)
def test_values_that_cannot_be_hu_are_refused_everywhere(ctcli, scan, words, stored):
    np.save("a.npy", stored(scan))
    assert "--input-units mu" in ctcli.refuses(words)


def test_input_units_serves_a_gzipped_array_of_attenuation(ctcli, scan):
    with gzip.open("mu.npy.gz", "wb") as file:
        np.save(file, 0.02 * (1 + scan / 1000))
    assert ctcli("simulate mu.npy.gz --geometry small.yaml --input-units mu").out == "mu-32v.npy\n"
    assert np.allclose(np.load("mu-32v.npy"), np.load("scan.npy"), atol=1e-4)
    assert "are HU" in ctcli.refuses("simulate images.npy --input-units mu")
    Path("mu.npy.gz").write_bytes(Path("mu.npy.gz").read_bytes()[:-200])
    assert "mu.npy.gz" in ctcli.refuses("simulate mu.npy.gz a.npy --input-units mu")


def test_a_material_map_is_named_and_left_out_of_a_study(ctcli):
    builders.series("study/iodine", [0], RescaleType="MGML", SeriesInstanceUID="1.2.3")
    assert "MGML" in ctcli.refuses("simulate study")
    builders.series("study/plain", [0, 1], RescaleType="US")
    with pytest.warns(UserWarning, match="MGML"):
        assert [len(volume) for volume in open_volumes("study")] == [2]
