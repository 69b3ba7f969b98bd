"""--kvp and --metal."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

from ctcli.imaging import phantom
from ctcli.imaging.units import WATER, to_attenuation
from ctcli.simulation import implants, spectrum


def through(mm, value, kvp, metal=None):
    """The line integral of each length of one material."""
    lengths = torch.tensor(mm, dtype=torch.float32)
    metal = None if metal is None else torch.tensor(metal)
    return spectrum.line_integrals(lambda x: x * lengths, torch.tensor(value), metal, kvp).numpy()


@pytest.mark.parametrize(
    ("material", "kev", "per_gram"),
    [("water", 60, 0.2059), ("bone", 60, 0.3148), ("bone", 100, 0.1855), ("titanium", 80, 0.4052)],
)
def test_the_attenuation_is_nists(material, kev, per_gram):
    density = {"water": 1, "bone": 1.92, "titanium": 4.51}[material]
    found = spectrum._attenuation(material, np.array([float(kev)]))[0]
    assert found == pytest.approx(per_gram * density / 10, rel=0.015)


@pytest.mark.parametrize("kvp", [60, 120, 300])
def test_water_reads_as_water_however_much_there_is(kvp):
    assert through([0, 1, 50, 400], WATER, kvp) == pytest.approx([0, 0.02, 1, 8], abs=2e-3)


def test_bone_and_metal_harden_the_beam_and_attenuate_more_at_a_lower_voltage():
    for given in ({"value": 2 * WATER}, {"value": WATER, "metal": 1.0}):
        low, high = (through([1, 10, 40], kvp=kvp, **given) / [1, 10, 40] for kvp in (80, 140))
        assert (np.diff(high) < 0).all()
        assert (low > high).all()
    assert through([10], WATER, None, 1.0) == pytest.approx(2.3, rel=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_implants_lie_apart_and_inside_the_body(seed):
    head = to_attenuation(phantom.head(256))
    for image in (head, np.stack([head] * 24)):
        metal = implants.place(image, (1.0,) * image.ndim, 2, np.random.default_rng(seed))
        counts = [ndimage.label(plane > 0)[1] for plane in metal.reshape(-1, 256, 256)]
        assert (max(counts), metal.max()) == (2, 1)
        assert np.mean(image[metal > 0] > WATER / 2) > 0.9


def test_air_gets_no_implant():
    assert not implants.place(np.zeros((32, 32)), (1, 1), 2, np.random.default_rng(0)).any()


def test_the_json_names_them_and_a_plain_scans_stays_as_it_was(ctcli, scan):
    ctcli("simulate images.npy metal.npy --geometry small.yaml --kvp 100 --metal 2")
    plain, metal = (json.loads(Path(f"{name}.json").read_text()) for name in ("scan", "metal"))
    assert (plain["format_version"], "beam" in plain) == (1, False)
    assert (metal["format_version"], metal["beam"]) == (3, {"kvp": 100, "metal": 2})
    assert ((np.load("metal.npy") - np.load("scan.npy")).max(axis=(1, 2)) > 0.5).all()


@pytest.mark.parametrize("flags", ["--kvp 5", "--kvp 120000", "--metal -1", "--metal 500"])
@pytest.mark.usefixtures("scan")
def test_impossible_values_are_refused(ctcli, flags):
    assert flags.split()[0] in ctcli.refuses("simulate images.npy out.npy", flags)


@pytest.mark.usefixtures("scan")
def test_a_network_trains_on_them(ctcli):
    command = "train images.npy --model fbpconvnet --steps 2 --geometry small.yaml --out"
    ctcli(command, "plain")
    ctcli(command, "metal --kvp 80 --metal 2")
    plain, metal = (
        np.genfromtxt(f"{n}/curve.csv", delimiter=",")[1, 2] for n in ("plain", "metal")
    )
    assert np.isfinite(metal)
    assert metal != plain
