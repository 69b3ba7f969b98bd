"""{name} in the flags that take a path."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import ctcli as package
from ctcli.io import companions, naming
from ctcli.models import methods

RUN = "reconstruct in out/{name}.npy --model fbp --no-repair"
FIELDS = "--geometry {name}.yaml --flat in/{name}_flat.npy --dark in/darks/{name}.tif"


@pytest.fixture
def expected(ctcli, scan):
    """The scans a and b are counts, each with its own fields and its own geometry."""
    Path("in/darks").mkdir(parents=True)
    images = {}
    for name, flat, dark, start in (("a", 1000, 10, 0), ("b", 5000, 300, 90)):
        Path(f"{name}.yaml").write_text(Path("small.yaml").read_text() + f"start_angle: {start}\n")
        np.save(f"in/{name}.npy", dark + (flat - dark) * np.exp(-np.load("scan.npy")))
        np.save(f"in/{name}_flat.npy", np.full((3, 96), float(flat)))
        tifffile.imwrite(f"in/darks/{name}.tif", np.full((3, 96), dark, np.float32))
        ctcli(
            f"reconstruct in/{name}.npy {name}.npy --model fbp --no-repair",
            FIELDS.format(name=name),
        )
        images[name] = np.load(f"{name}.npy")
    assert not np.allclose(images["a"], images["b"], atol=100)
    return images


def assert_solved(result, expected):
    assert result.out.split() == ["out/a.npy", "out/b.npy"]
    assert all(np.array_equal(np.load(f"out/{name}.npy"), expected[name]) for name in expected)
    shutil.rmtree("out")


def test_each_scan_has_its_own_files_which_are_no_scans(ctcli, expected):
    shutil.copy("in/darks/a.tif", "in/darks/of_a_scan_that_is_gone.tif")
    assert_solved(ctcli(RUN, FIELDS), expected)
    ctcli(
        "reconstruct in/b.npy one.npy --model fbp --no-repair --save-settings {name}.json", FIELDS
    )
    assert np.array_equal(np.load("one.npy"), expected["b"])
    assert Path("b.json").exists()


def test_settings_take_the_name_in_their_path_and_in_their_keys(ctcli, expected, monkeypatch):
    keys = "geometry: ../{name}.yaml\nflat: ../in/{name}_flat.npy\ndark: ../in/darks/{name}.tif\n"
    Path("lab").mkdir()
    Path("lab/all.yaml").write_text(keys)
    assert_solved(ctcli(RUN, "--settings lab/all.yaml"), expected)
    result = package.solve("in/b.npy", "fbp", repair=False, settings="lab/all.yaml")
    assert np.array_equal(result.image, expected["b"])
    Path("lab/a.yaml").write_text(keys.format(name="a"))
    Path("lab/b.yaml").write_text(keys + "fail-on: bad\n")
    loads, load = [], methods._registered
    monkeypatch.setattr(methods, "_registered", lambda *a: loads.append(a) or load(*a))
    result = ctcli(RUN, "--settings lab/{name}.yaml")
    assert_solved(result, expected)
    assert len(loads) == 1
    assert "--fail-on applies to the whole batch" in result.err


def test_a_missing_file_fails_only_its_own_scan(ctcli, expected):
    Path("a.yaml").unlink()
    result = ctcli.run(RUN, FIELDS)
    assert (result.status, result.out) == (2, "out/b.npy\n")
    assert "1 of 2" in result.err


def test_each_scan_has_its_own_weights(ctcli, scan):
    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", np.load("scan.npy")[:1])
    shutil.copytree(Path(__file__).parents[1] / "stored/v1/run", "runs/b")
    result = ctcli.run("reconstruct in out/{name}.npy --geometry small.yaml --weights runs/{name}")
    assert (result.status, result.out) == (2, "out/b.npy\n")
    assert "runs/a" in result.err


def test_simulate_takes_a_geometry_for_each_input(ctcli, scan):
    Path("in").mkdir()
    for name, views in (("a", 8), ("b", 12)):
        np.save(f"in/{name}.npy", scan[:1])
        Path(f"{name}.yaml").write_text(Path("small.yaml").read_text().replace("32", str(views)))
    command = "simulate in out/{name}.npy --geometry {name}.yaml --skip-existing"
    ctcli(command)
    assert [np.load(f"out/{name}.npy").shape[1] for name in "ab"] == [8, 12]
    assert "warning" not in ctcli(command).err
    assert ctcli("simulate in/b.npy --geometry {name}.yaml").out == "b-12v.npy\n"


def test_patterns_leave_out_fields_but_not_the_scans_that_hold_them(ctcli):
    for name in [
        "a[1]/0.tif",
        "a[1]/io.tif",
        "a[1]_d0.tif",
        "b.h5",
        "b_angles.npy",
        "f/0.tif",
        "f/notes.txt",
    ]:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Path("in", name).touch()
    flags = {"flat": ["in/{name}/io*", "in/f/*.tif"], "dark": "in/{name}_d?.tif"}
    flags["angles"] = Path("in/{name}_angles.npy")
    entries = sorted(Path("in").iterdir())
    found = companions.scans_among(entries, [naming.filled(flags, entry) for entry in entries])
    assert [entry.name for entry in found] == ["a[1]", "b.h5"]
