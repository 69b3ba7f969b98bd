"""Files that users of earlier releases have stored. They are never rewritten."""

import io
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import ctcli as api
from ctcli import Geometry, Projector
from ctcli.io.sinograms import read_description
from ctcli.training import checkpoint, config


@pytest.fixture(autouse=True)
def _version_1(ctcli, float32):
    shutil.copytree(Path(__file__).parent / "stored" / "v1", ".", dirs_exist_ok=True)


@pytest.fixture
def version_2(_version_1, monkeypatch):
    """The test runs in a copy of version 2's folder, with version 1's files one folder up."""
    shutil.copytree(Path(__file__).parent / "stored" / "v2", "v2")
    monkeypatch.chdir("v2")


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
def test_a_cone_beams_files_open_whole(ctcli, version_2, monkeypatch, source):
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


@pytest.mark.parametrize(
    ("scan", "weights", "expected"),
    [
        ("slice.npy", "run/weights.safetensors", "expected-slice.npy"),
        ("cone.npy", "run/weights.safetensors", "expected-volume.npy"),
        *(
            ("../scan.npy", f"networks/{model}.safetensors", f"networks/{model}.npy")
            for model in ("admm-transnet", "ddptransformer", "mist")
        ),
    ],
)
def test_weights_with_version_2s_keys_give_the_image_that_they_gave(
    ctcli, version_2, scan, weights, expected
):
    ctcli("reconstruct", scan, "out.npy --weights", weights)
    np.testing.assert_allclose(np.load("out.npy"), np.load(expected), rtol=0, atol=0.2)


def record_of(run):
    """The JSON in a checkpoint's safetensors header."""
    with safetensors.safe_open(f"{run}/checkpoint.safetensors", "np") as file:
        return json.loads(file.metadata()["ctcli"])


def assert_holds(whole, part):
    """Every key of `part` has its value in `whole`, which may have gained others."""
    for key, value in part.items():
        if isinstance(value, dict):
            assert_holds(whole[key], value)
        else:
            assert whole[key] == value, key


def test_version_2s_training_file_starts_the_run_that_it_started(ctcli, version_2):
    ctcli("train phantom --config training.yaml --out again --steps 1")
    stored = record_of("run")
    assert_holds(record_of("again"), {key: stored[key] for key in ("network", "training")})


def test_version_2s_checkpoint_resumes(ctcli, version_2):
    stored, before = record_of("run"), safetensors.numpy.load_file("run/weights.safetensors")
    ctcli("train phantom --out run --resume --steps 42")
    resumed, after = record_of("run"), safetensors.numpy.load_file("run/weights.safetensors")
    assert_holds(resumed, {key: stored[key] for key in ("network", "training", "seed")})
    assert [point["step"] for point in resumed["progress"]["curve"]] == [40, 42]
    assert 0 < max(np.abs(after[name] - before[name]).max() for name in before) < 0.02


def test_a_journal_opens_and_keeps_its_lines(ctcli, version_2):
    stored = Path("journal.jsonl").read_text().splitlines()
    result = ctcli("evaluate phantom --size 32 --views 6 --model fbp --journal journal.jsonl")
    assert "2 earlier results" in result.err
    lines = Path("journal.jsonl").read_text().splitlines()
    assert set(stored[1:]) < set(lines[1:])


# Each holds slices 2 to 4 of cone.npy's FDK. DICOM rounds them, by half an HU at most.
WRITTEN = [
    (units, f"images/{units}{ending}")
    for units in ("hu", "mu")
    for ending in (".nii.gz", ".tif", ".dcm", "/")
]


@pytest.mark.parametrize(("units", "image"), WRITTEN)
def test_written_images_keep_their_values_units_and_place(ctcli, version_2, units, image):
    (row,) = ctcli("info", image, "--json").json()
    assert_holds(
        row, {"units": units, "slices": 3, "image_size": 12, "pixel_size": 8, "slice_spacing": 11}
    )
    values = np.load(f"images/{units}.npy")
    assert (row["minimum"], row["maximum"]) == pytest.approx(
        (values.min(), values.max()), abs=0.5 if units == "hu" else 1e-6
    )
    (row,) = ctcli("evaluate images/hu.npy", image, "--json").json()
    assert row["rmse_hu"] < 0.5
    if not image.endswith(".tif"):  # a TIFF holds no position
        ctcli("simulate", image, "again.npy --views 4")
        positions = json.loads(Path("again.json").read_text())["placement"]["positions"]
        np.testing.assert_allclose(positions, [(-44, -44, z) for z in (-5.5, 5.5, 16.5)])


@pytest.mark.parametrize(("units", "image"), WRITTEN)
def test_written_images_say_what_made_them_and_can_be_replaced(ctcli, version_2, units, image):
    command = f"reconstruct cone.npy {image} --model fdk --slices 2:5 --units"
    said = ctcli(command, "mu" if units == "hu" else "hu", "--skip-existing").err
    assert f"--units {units}" in said
    ctcli(command, units, "--force")


def unpickled(name):
    """Users pickle these with their own models. These bytes are the repository's own."""
    return pickle.loads(Path(f"pickles/{name}.pickle").read_bytes())


@pytest.mark.parametrize(("name", "file"), [("fan", "../scanner.yaml"), ("cone", "cone.yaml")])
def test_a_pickled_geometry_is_the_one_in_its_file(version_2, name, file):
    stored, fresh = unpickled(name), Geometry.load(file)
    assert (stored, hash(stored)) == (fresh, hash(fresh))
    assert stored.replace(image_size=8) == fresh.replace(image_size=8)
    image = np.ones(fresh.image_shape, np.float32)
    np.testing.assert_allclose(Projector(stored)(image), Projector(fresh)(image), rtol=1e-5)


def test_a_pickled_projector_still_projects(version_2):
    stored, fresh = unpickled("projector"), Projector(Geometry.load("cone.yaml"))
    assert isinstance(stored, Projector)
    assert (stored.geometry, stored.backend) == (fresh.geometry, "numba")
    y = np.load("cone.npy")
    np.testing.assert_allclose(stored(stored.T(y)), fresh(fresh.T(y)), rtol=1e-4)
    np.testing.assert_allclose(stored.fbp(y), fresh.fbp(y), atol=1e-6)


@pytest.fixture
def version_3(_version_1, monkeypatch):
    shutil.copytree(Path(__file__).parent / "stored" / "v3", "v3")
    monkeypatch.chdir("v3")


@pytest.mark.parametrize(
    ("source", "name"), [("helix.npy", "helix"), ("-", "helix"), ("free.npy", "free")]
)
def test_another_orbits_files_open_whole(ctcli, version_3, monkeypatch, source, name):
    stream = io.TextIOWrapper(io.BytesIO(Path("helix.stream").read_bytes()))
    monkeypatch.setattr(sys, "stdin", stream)
    ctcli("reconstruct", source, "out.npy --model cgls --iterations 3")
    assert np.abs(np.load("out.npy") - np.load(f"expected-{name}.npy")).max() < 5
    stored = read_description(Path(f"{name}.npy")).geometry
    stated = Geometry.load(f"{name}.yaml", image_size=12, pixel_size=8, slice_count=6)
    np.testing.assert_allclose(stated.view_vectors(), stored.view_vectors(), atol=1e-6)


@pytest.mark.parametrize("ending", ["nrrd", "mha", "mrc", "h5", "nii.gz"])
def test_an_images_record_and_a_saved_run_open_whole(ctcli, version_3, ending):
    image = f"images/free.{ending}"
    assert np.abs(api.load_images(image).values - np.load("expected-free.npy")).max() < 0.01
    for settings in (image, "run.yaml"):
        result = api.solve("free.npy", settings=settings)
        assert np.abs(result.image - np.load("expected-free.npy")).max() < 5


def test_the_weights_of_a_users_own_module_give_the_image_that_they_gave(ctcli, version_3):
    ctcli("reconstruct ../scan.npy out.npy --model own_net:Net --weights own.safetensors")
    assert np.abs(np.load("out.npy") - np.load("expected-own.npy")).max() < 1
