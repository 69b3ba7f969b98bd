import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ctcli.cli.examples import EXAMPLES


@pytest.fixture
def mine(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(
        "def Smooth(A, y):\n    return A.fbp(y.numpy(), 'hann')\n"
        "def small(A, y):\n    return y\n"
        "def broken(A, y):\n    return 1 / 0\n"
    )
    yield
    sys.modules.pop("mine", None)


def test_a_users_own_method_runs_in_every_command(ctcli, scan, mine):
    ctcli("reconstruct scan.npy a.npy --model mine:Smooth")
    ctcli("reconstruct scan.npy b.npy --model fbp --filter hann")
    assert np.allclose(np.load("a.npy"), np.load("b.npy"), atol=0.05)
    for command in ("evaluate", "noise-sweep --photons 1e5"):
        rows = ctcli(
            command, "images.npy --geometry small.yaml --model fbp,mine:Smooth --json"
        ).json()
        assert rows[1]["model"] == "mine:Smooth"
        assert rows[1]["psnr"] != rows[0]["psnr"]
    for name, said in (
        ("mine:other", "no function"),
        ("yours:f", "no yours.py"),
        ("mine:small", "(64, 64)"),
    ):
        assert said in ctcli.refuses("reconstruct scan.npy c.npy --model", name).replace("\n", "")
    assert "mine.py, line 6" in ctcli.run("reconstruct scan.npy c.npy --model mine:broken").err


@pytest.mark.parametrize("command", EXAMPLES)
def test_help_ends_with_examples_and_plain_flags_have_no_type(ctcli, command):
    text = ctcli(command.replace("_", "-"), "--help").out
    assert "<bool>" not in text
    assert text.split()[-1] == EXAMPLES[command][-1].split()[-1]


def test_the_papers_spellings_and_a_runs_folder_are_taken(ctcli, scan):
    rows = ctcli(
        "evaluate images.npy --size 32 --views 12 --model MIST-net,ADMM_SVNet,FDK --json"
    ).json()
    assert [(row["model"], row["weights"]) for row in rows] == [
        ("mist", "compact"),
        ("admm-svnet", "compact"),
        ("fbp", None),
    ]
    ctcli(
        "reconstruct scan.npy a.npy --slices :1 --weights",
        Path(__file__).parents[1] / "stored/v1/run",
    )
    listed = {row["name"]: row for row in ctcli("models --json").json()}
    assert (listed["mist"]["kind"], listed["mist"]["configuration"]) == ("paper", "compact")


def test_a_table_marks_its_best_score_and_names_compact_weights(ctcli, scan):
    lines = ctcli(
        "evaluate images.npy --geometry small.yaml --model fbp,tv,learn --markdown"
    ).out.splitlines()
    assert ["*" in line for line in lines[2:4]] == [False, True]
    assert "compact weights, not the papers': learn" in lines[-1]


def test_tables_fit_80_columns(ctcli, scan):
    for command in (
        "models",
        "presets",
        "evaluate images.npy --size 32 --views 8,16 --model fbp,cgls --lesions",
    ):
        assert max(map(len, ctcli(command).out.splitlines())) <= 80


def test_simulate_shows_a_sinogram_and_evaluate_scores_a_smaller_image(ctcli, scan):
    ctcli("simulate images.npy look.png --geometry small.yaml")
    assert (
        np.corrcoef(np.asarray(Image.open("look.png")).ravel(), np.load("scan.npy")[1].ravel())[
            0, 1
        ]
        > 0.999
    )
    ctcli("simulate sample s.npy --size 64 --views 64")
    ctcli("reconstruct s.npy s.nii --model cgls")
    assert "--size" in ctcli.refuses("evaluate sample s.nii")
    (finished,) = ctcli("evaluate sample s.nii --size 64 --json").json()
    (direct,) = ctcli("evaluate sample --size 64 --views 64 --model cgls --json").json()
    assert finished["psnr"] == pytest.approx(direct["psnr"], abs=0.5)


def test_messages_name_the_cause(ctcli, scan):
    assert "views is 100001" in ctcli.refuses("simulate images.npy a.npy --views 100001")
    Path("in").mkdir()
    np.save("in/a.npy", scan)
    command = "simulate in out/{name}.npy --geometry small.yaml --skip-existing"
    assert "Nothing to do" not in ctcli(command).err
    assert "Nothing to do" in ctcli(command).err
