"""The record of a run: in each image's header, and as a file that repeats the run."""

import hashlib
import json
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import yaml

from ctcli import Geometry, __version__
from ctcli.base import resources
from tests import cone

STORED = Path(__file__).parents[1] / "stored"


def record_of(ctcli, path):
    return ctcli("info", path, "--json").json()[0]["record"]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.tif", "a.dcm", "a/", "a.png"])
def test_every_header_holds_the_record_and_no_path(ctcli, scan, name):
    Path("Jane_Doe").mkdir()
    for file in ("scan.npy", "scan.json", "small.yaml"):
        shutil.copy(file, "Jane_Doe")
    (row,) = ctcli(
        "reconstruct Jane_Doe/scan.npy",
        name,
        "--geometry Jane_Doe/small.yaml --model learn",
        "--take-views 16 --slices 1:3 --save-settings run.yaml --json",
    ).json()
    record = record_of(ctcli, name)
    assert record == yaml.safe_load(Path("run.yaml").read_text())
    assert "Jane" not in json.dumps(record)
    weights = hashlib.sha256(next(resources.WEIGHTS.glob("learn*")).read_bytes()).hexdigest()
    assert (record["version"], record["weights_digest"]) == (__version__, weights)
    assert (record["model"], record["verdict"]) == ("learn", row["verdict"])
    assert (record["settings"]["take_views"], record["geometry"]["views"]) == (16, 32)


def test_the_formats_own_libraries_find_the_record_and_the_same_voxels(ctcli, scan):
    for name in ("a.npy", "a.nii.gz", "a.tif", "a.dcm"):
        ctcli("reconstruct scan.npy", name, "--model fbp")
    nifti, image = nibabel.load("a.nii.gz"), np.load("a.npy")
    with tifffile.TiffFile("a.tif") as tiff:
        texts = [tiff.imagej_metadata["Properties"]["ctcli_record"]]
        assert np.array_equal(tiff.asarray(), image)
    texts += [nifti.header.extensions[0].get_content()]
    texts += [pydicom.dcmread("a.dcm").get_private_item(0x77, 1, "ctcli").value]
    assert [json.loads(text) for text in texts] == [record_of(ctcli, "a.tif")] * 3
    assert np.array_equal(nifti.get_fdata().T[:, ::-1], image)


def test_the_inputs_digest_follows_the_values_and_not_the_file(ctcli, scan):
    values = np.load("scan.npy")
    tifffile.imwrite("same.tif", values, photometric="minisblack")
    values[2, 5, 40] += 0.001
    np.save("other.npy", values)
    digests = []
    for source in ("scan.npy", "same.tif", "other.npy"):
        ctcli("reconstruct", source, "a.tif --geometry small.yaml --model fbp --force")
        digests.append(record_of(ctcli, "a.tif")["input_digest"])
    assert digests[0] == digests[1] != digests[2]


def test_a_saved_run_repeats_with_its_tilt_and_without_its_geometry_file(ctcli):
    Path("cone.yaml").write_text(cone.YAML)
    np.save("y.npy", cone.measured(g=cone.cone(detector_offset=1.5, detector_tilt=2)))
    common = "--model cgls --iterations 5 --units mu"
    ctcli(
        "reconstruct y.npy a.tif --geometry cone.yaml --center auto --save-settings r.yaml", common
    )
    Path("cone.yaml").unlink()
    assert Geometry.load("r.yaml").detector_tilt == pytest.approx(2, abs=0.3)
    for source in ("r.yaml", "a.tif"):
        assert "warning: r" not in ctcli("reconstruct y.npy b.tif --force --settings", source).err
        assert Path("b.tif").read_bytes() == Path("a.tif").read_bytes()
    ctcli("reconstruct y.npy c.tif --geometry r.yaml", common)
    assert np.array_equal(tifffile.imread("c.tif"), tifffile.imread("a.tif"))


def test_a_runs_other_files_are_found_by_their_digests_or_asked_for(ctcli, scan):
    Path("lab").mkdir()
    flat = np.linspace(9000, 11000, 96)[None]
    np.save("lab/counts.npy", flat * np.exp(-np.load("scan.npy")[:1]))
    np.save("lab/beam.npy", flat)
    shutil.copytree(STORED / "v1/run", "run")
    ctcli(
        "reconstruct lab/counts.npy a.npy --geometry small.yaml --flat lab/beam.npy",
        "--weights run --save-settings r.yaml",
    )
    assert "lab" not in Path("r.yaml").read_text()
    ctcli("reconstruct lab/counts.npy b.npy --settings r.yaml")
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    np.save("lab/beam.npy", 2 * flat)
    assert "Pass --flat again" in ctcli.refuses(
        "reconstruct lab/counts.npy c.npy --settings r.yaml"
    )
    ctcli("reconstruct lab/counts.npy c.npy --settings r.yaml --flat lab/beam.npy")


@pytest.mark.parametrize(
    ("typed", "same_as"),
    [
        ("", "--model tv --iterations 4 --units mu --center 47 --no-repair"),
        ("--units hu --iterations 6", "--model tv --iterations 6 --center 47 --no-repair"),
        ("--model cgls --repair auto", "--model cgls --iterations 4 --units mu --center 47"),
        ("--model fbp --detector-offset 1", "--model fbp --units mu --center 48.5 --no-repair"),
    ],
)
def test_a_persons_file_gives_flags_and_the_command_line_wins(ctcli, scan, typed, same_as):
    Path("lab").mkdir()
    shutil.move("small.yaml", "lab")
    Path("lab/mine.yaml").write_text(
        "# ours\nModel: TV\n--iterations: 4\nunits: mu\ncenter: 47\nno-repair: yes\n"
        "take-views: 16\nslices: 0:2\ngeometry: small.yaml\nforce: true\n"
    )
    np.save("bare.npy", np.load("scan.npy"))
    Path("a.npy").touch()
    ctcli("reconstruct bare.npy a.npy --settings lab/mine.yaml", typed)
    ctcli(
        "reconstruct bare.npy b.npy --geometry lab/small.yaml --take-views 16 --slices :2", same_as
    )
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("model: tv\niteratons: 5", "line 2: unknown key 'iteratons'. Did you mean 'iterations'?"),
        ("bin: two", "line 1: bin is 'two'"),
        ("model: tv\ncenter: left", "line 2: --center left"),
        ("format_version: 9", "Upgrade ctcli"),
        ("- tv", "key: value"),
        ("model: [tv, fbp]", "line 1"),
        ("flat: {a: 1}", "--flat"),
    ],
)
def test_a_mistake_in_a_settings_file_is_named_with_its_line(ctcli, scan, text, said):
    Path("mine.yaml").write_text(text)
    assert said in ctcli.refuses("reconstruct scan.npy a.npy --settings mine.yaml")


def test_a_repeated_run_warns_where_it_cannot_be_the_same(ctcli, scan):
    ctcli("reconstruct scan.npy a.npy --model learn --slices :1 --save-settings r.yaml")
    saved = yaml.safe_load(Path("r.yaml").read_text())
    saved["weights_digest"], saved["geometry"]["detector_offset"] = "0" * 64, 2
    Path("r.yaml").write_text(yaml.safe_dump(saved))
    said = ctcli("reconstruct scan.npy b.npy --settings r.yaml").err
    assert "other weights" in said
    assert "another geometry" in said


def test_saved_settings_replace_nothing_unasked_and_a_batch_saves_each(ctcli, scan):
    command = "reconstruct scan.npy a.npy --model fbp --save-settings"
    assert "exists already" in ctcli.refuses(command, "small.yaml")
    assert "the input" in ctcli.refuses(command, "scan.json --force")
    assert "outside the output" in ctcli.refuses(command, "a.npy")
    Path("in").mkdir()
    for name in "ab":
        shutil.copy("scan.npy", f"in/{name}.npy")
    batch = "reconstruct in out/{name}.npy --geometry small.yaml --model fbp --save-settings"
    assert "{name}" in ctcli.refuses(batch, "one.yaml")
    ctcli(batch, "out/{name}.yaml")
    assert sorted(path.name for path in Path("out").glob("*.yaml")) == ["a.yaml", "b.yaml"]


def test_an_image_never_makes_ctcli_import_a_method(ctcli, scan):
    import ctcli as package

    package.solve("scan.npy", lambda A, y: A.fbp(y)).save("a.tif")
    assert "never makes ctcli import" in ctcli.refuses(
        "reconstruct scan.npy b.tif --settings a.tif"
    )


def test_a_path_inside_a_file_is_recorded_by_its_digest(ctcli, scan):
    with h5py.File("scans.h5", "w") as file:
        file["Roe/scan"], file["Doe/scan"] = np.load("scan.npy")[:1], np.load("scan.npy")[1:]
    common = "--geometry small.yaml --model fbp --save-settings r.json"
    ctcli("reconstruct scans.h5 a.tif --dataset /Doe/scan", common)
    assert "Doe" not in json.dumps(json.loads(Path("r.json").read_text()))
    ctcli("reconstruct scans.h5 b.tif --settings r.json")
    assert Path("a.tif").read_bytes() == Path("b.tif").read_bytes()
