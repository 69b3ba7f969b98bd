"""The shipped weights give the images that they gave.

After a change that is meant, `python -m tools.write_golden` writes the images again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests import golden

# In HU. The stored images' own rounding is 0.03 on average.
MEAN_ERROR, LARGEST_ERROR = 0.15, 3


@pytest.fixture
def solve(ctcli, float32):
    shutil.copytree(golden.FOLDER / "scans", ".", dirs_exist_ok=True)

    def run(name):
        (row,) = ctcli(golden.command(name)).json()
        return np.load("out.npy"), row

    return run


def assert_golden(image, name):
    expected = golden.expected(name)
    assert image.shape == expected.shape
    errors = np.abs(image - expected)
    assert errors.mean() < MEAN_ERROR
    assert errors.max() < LARGEST_ERROR


def test_every_shipped_network_has_an_image():
    manifest = json.loads((Path(__file__).parents[3] / "weights_manifest.json").read_text())
    assert {entry["model"] for entry in manifest["weights"]} == set(golden.NETWORKS)


@pytest.mark.parametrize("model", ["tv", *golden.NETWORKS])
def test_a_slice(solve, model):
    assert_golden(solve(f"slice-{model}")[0], f"slice-{model}")


def test_a_simulated_volume(solve):
    image, row = solve("simulated-volume")
    assert not row["repaired"]
    assert_golden(image, "simulated-volume")


def test_a_measured_volume_through_the_repairs(solve):
    image, row = solve("measured-volume")
    assert "rings" in row["repaired"]
    assert "drift" in row["repaired"]
    assert_golden(image, "measured-volume")
