"""Nothing that a user has is lost to an output."""

import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

from ctcli.io import atomic
from ctcli.models import methods
from ctcli.models.weights import shipped
from tests.io import builders


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def meanwhile(monkeypatch):
    """Runs an action once, in the middle of the next reconstruction."""

    def arrange(action):
        solve, pending = methods.Method.with_variance, [action]

        def interrupted(*given):
            while pending:
                pending.pop()()
            return solve(*given)

        monkeypatch.setattr(methods.Method, "with_variance", interrupted)

    return arrange


@pytest.mark.parametrize("name", ["slice-001.dcm", "slice-0001.dcm"])
def test_a_users_slice_is_not_ours_for_its_name(ctcli, scan, name):
    builders.save(f"mine/{name}", builders.ct_slice(0, builders.marked(0)))
    assert "did not write" in ctcli.refuses("reconstruct scan.npy mine/ --model fbp --force")


def test_a_series_of_the_first_release_is_ours(ctcli, scan):
    comment = "Reconstructed by ctcli with the model fbp. Research software, not a medical device."
    old = builders.ct_slice(0, builders.marked(0), Manufacturer="ctcli", ImageComments=comment)
    builders.save("out/slice-0007.dcm", old)
    ctcli("reconstruct scan.npy out/ --model fbp --force")
    assert sorted(os.listdir("out")) == [f"slice-000{n}.dcm" for n in (1, 2, 3)]


@pytest.mark.parametrize(
    "words",
    [
        "reconstruct s.npy one/0.dcm --model fbp --like one/0.dcm",
        "reconstruct s.npy ours/ --model fbp --like ours",
        "reconstruct counts.npy flat.npy --model fbp --geometry small.yaml --flat flat.npy",
        "reconstruct counts.npy link.npy --model fbp --geometry small.yaml --flat flat.npy",
        "simulate images.npy scanner.npy --geometry scanner.json",
        "evaluate phantom --model fbp --size 32 --geometry page.html --report page.html",
        "evaluate phantom --model fbp --size 32 --journal page2.html --report page2.html",
        "train phantom --steps 1 --out run --weights run/weights.safetensors",
    ],
)
def test_no_input_is_ever_an_output(ctcli, scan, words):
    builders.series("one", [0])
    ctcli("simulate one s.npy --views 8")
    ctcli("reconstruct s.npy ours/ --model fbp")
    np.save("counts.npy", 1000 * np.exp(-np.load("scan.npy")))
    np.save("flat.npy", np.full((1, 96), 1000))
    Path("link.npy").symlink_to("flat.npy")
    Path("run").mkdir()
    Path("page2.html").touch()
    shutil.copy(shipped.verified_path("anyview"), "run/weights.safetensors")
    for name in ("scanner.json", "page.html"):
        shutil.copy("small.yaml", name)
    before = contents()
    assert "a file that the command reads" in ctcli.refuses(words, "--force")
    assert contents() == before


def test_another_programs_json_is_never_replaced(ctcli, scan):
    Path("head.json").write_text('{"Modality": "CT"}')
    assert "did not write" in ctcli.refuses("simulate images.npy head.npy --force")


def test_a_sinogram_beside_its_series_can_be_written_again(ctcli):
    builders.series("scan", [0])
    for views in (8, 9):
        ctcli(f"simulate scan scan/s.npy --force --views {views}")
    assert np.load("scan/s.npy").shape[1] == 9


@pytest.mark.parametrize(
    ("output", "theirs", "kept"),
    [
        ("out/", "out/notes.txt", "out-kept-1"),
        ("out/ --force", "out/notes.txt", "out-kept-1"),
        ("out.nii.gz", "out.nii.gz", "out-kept-1.nii.gz"),
    ],
)
def test_what_appears_during_a_job_stays_and_so_does_the_result(
    ctcli, scan, meanwhile, output, theirs, kept
):
    meanwhile(lambda: (Path(theirs).parent.mkdir(exist_ok=True), Path(theirs).write_text("mine")))
    result = ctcli.run("reconstruct scan.npy", output, "--model fbp")
    assert (result.status, result.out, Path(theirs).read_text()) == (1, "", "mine")
    assert f"The result is in {kept}." in result.err
    assert ctcli("evaluate images.npy", kept, "--json").json()[0]["psnr"] > 15
    assert not list(Path().glob(".ctcli-*"))


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("folder", [True, False])
def test_publishing_cannot_clobber_even_past_its_last_check(tmp_path, monkeypatch, links, folder):
    def no_links(*_):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    monkeypatch.setattr(atomic.Target, "obstacle", lambda *_: None)
    first, second = (atomic.Target(tmp_path / name, folder=folder) for name in ("a", "b"))

    def write(path, text):
        path.mkdir() if folder else None
        (path / "x" if folder else path).write_text(text)

    def race():
        with atomic.staging(first, second) as drafts:
            for draft in drafts:
                write(draft, "ours")
            write(first.path, "theirs")

    with pytest.raises(RuntimeError, match="a-kept-1"):
        race()
    found = {p.name: (p / "x" if folder else p).read_text() for p in tmp_path.iterdir()}
    assert found == {"a": "theirs", "a-kept-1": "ours", "b-kept-1": "ours"}


def test_a_second_run_in_one_folder_is_refused(ctcli):
    with atomic.exclusive(Path("run")):
        assert "another run" in ctcli.refuses("train phantom --steps 1 --out run --force")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"PixelSpacing": [5, 5]}, "field"),
        ({"ImagePositionPatient": [-60, -40, 300]}, "299 mm"),
        ({"ImageOrientationPatient": [1, 0, 0, 0, 0, 1]}, "orientation"),
    ],
)
def test_like_refuses_another_patients_series(ctcli, change, cause):
    builders.series("head", [0, 1])
    builders.series("abdomen", [0], **change)
    ctcli("simulate head s.npy --views 8")
    assert cause in ctcli.refuses("reconstruct s.npy out.dcm --model fbp --like abdomen")
    ctcli("reconstruct s.npy out.dcm --model fbp --like head/1.dcm --size 8")
    assert pydicom.dcmread("out.dcm").PatientID == "secret-id"


def test_a_full_disk_names_the_journal(ctcli):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    words = "evaluate phantom --model fbp --size 32 --journal kept.jsonl --views"
    ctcli(words, ",".join(map(str, range(8, 20))))
    resource.setrlimit(resource.RLIMIT_FSIZE, (Path("kept.jsonl").stat().st_size, usual[1]))
    try:
        result = ctcli.run(words, "7")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert result.status == 1
    assert "kept.jsonl: could not be written (File too large)" in result.err
