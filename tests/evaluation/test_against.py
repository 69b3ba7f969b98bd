"""Paired gains over one model, and tables with the scans across."""

import math
from pathlib import Path

import numpy as np
import pytest

from ctcli import evaluate
from ctcli.evaluation.paired import holm
from ctcli.imaging import phantom
from tests.io import builders

SMALL = "--geometry small.yaml --size 32"
T_OF_THREE = 3.182446  # Student's t at 97.5%, with 3 degrees of freedom


def p_of_three(t):
    """The two-sided p-value of Student's t with 3 degrees of freedom, in closed form."""
    u = abs(t) / math.sqrt(3)
    return 1 - 2 / math.pi * (u / (1 + u**2) + math.atan(u))


@pytest.fixture
def patients(ctcli):
    """Four files, with one to four slices."""
    Path("data").mkdir()
    head, random = phantom.head(64), np.random.default_rng(0)
    for count in range(1, 5):
        slices = [np.roll(head, random.integers(-5, 5, 2), (0, 1)) for _ in range(count)]
        np.save(f"data/{count}.npy", np.clip(slices, -1000, 300 * count))


def test_the_gain_is_a_paired_test_of_patients_with_holms_correction(ctcli, patients):
    command = f"evaluate data {SMALL} --views 12 --model interp-fbp,cgls --against FBP --json"
    slices, rows = ctcli(command, "--per-slice").json(), ctcli(command).json()
    assert [row["model"] for row in rows] == ["interp-fbp", "cgls", "fbp"]

    def means(model, key="psnr"):
        own = [row for row in slices if row["model"] == model]
        names = sorted({row["volume"] for row in own})
        return np.array([np.mean([r[key] for r in own if r["volume"] == n]) for n in names])

    raw = []
    for row in rows[:2]:
        gains = means(row["model"]) - means("fbp")
        error = gains.std(ddof=1) / 2
        assert means(row["model"], "psnr_gain") == pytest.approx(gains)
        assert (row["psnr_gain"], row["patients"]) == (pytest.approx(gains.mean()), 4)
        assert row["psnr_gain_low"] == pytest.approx(gains.mean() - T_OF_THREE * error)
        assert row["psnr_gain_high"] == pytest.approx(gains.mean() + T_OF_THREE * error)
        raw.append(p_of_three(gains.mean() / error))
    expected = [2 * min(raw), max(2 * min(raw), max(raw))]
    assert sorted(row["p_value"] for row in rows[:2]) == pytest.approx(expected, rel=1e-4)
    assert (rows[2]["psnr_gain"], rows[2]["p_value"]) == (0, None)


def test_holms_correction_keeps_the_order_and_never_falls():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.9, 0.8]) == [1, 1]
    assert holm([]) == []


def test_many_slices_of_one_patient_are_too_few_patients(ctcli, scan):
    result = ctcli(f"evaluate images.npy {SMALL} --model cgls --against fbp --json")
    row = result.json()[0]
    assert "too few patients" in result.err
    assert row["psnr_gain"] > 0
    assert (row["psnr_gain_low"], row["psnr_gain_high"], row["p_value"]) == (None,) * 3


@pytest.mark.parametrize(
    ("names", "count"), [("aabc", 3), ("aaaa", 1), (["Anonymous"] * 4, 4), ([""] * 4, 4)]
)
def test_the_series_of_one_patient_count_once_and_no_id_is_shown(ctcli, names, count):
    for n, name in enumerate(names):
        ids = {"SeriesInstanceUID": f"1.2.3.{n}", "StudyInstanceUID": f"1.2.4.{n}"}
        builders.series(
            f"data/{n}", [n + 1], PatientID=name and name * (1 if name[1:] else 9), **ids
        )
    result = ctcli("evaluate data --geometry small.yaml --model cgls --against fbp --json")
    assert result.json()[0]["patients"] == count
    assert "aaaaaaaaa" not in result.out + result.err


def test_a_function_is_compared_with_and_an_equal_model_gains_nothing(patients):
    def plain(A, y):
        return A.fbp(y)

    def twin(A, y):
        return A.fbp(y)

    with pytest.warns(UserWarning, match="4 patients are few|states no pixel size"):
        rows = evaluate("data", model=[plain, twin], against=twin, geometry="small.yaml")
    assert [(row["model"], row["psnr_gain"], row["p_value"]) for row in rows] == [
        ("plain", 0, 1),
        ("twin", 0, None),
    ]


def test_each_arc_has_the_score_of_the_separate_commands(ctcli, scan):
    flags = "--geometry small.yaml --pixel-size 3 --detector-offset 2.5 --start-angle 20"
    rows = ctcli(f"evaluate images.npy {flags} --arc 90,200 --model fbp --json --plot p.svg").json()
    assert [row["arc"] for row in rows] == [90, 200]
    for row in rows:
        ctcli(f"simulate images.npy y.npy {flags} --arc {row['arc']} --force")
        ctcli("reconstruct y.npy x.npy --model fbp --force")
        (expected,) = ctcli("evaluate images.npy x.npy --json").json()
        assert row["psnr"] == pytest.approx(expected["psnr"], abs=0.01)
    assert "Arc in degrees" in Path("p.svg").read_text()


def test_a_table_has_the_models_down_and_the_views_across(ctcli, scan):
    command = f"evaluate images.npy {SMALL} --model fbp,cgls --views 8,16"
    scores = {(row["model"], row["views"]): row for row in ctcli(command, "--json").json()}
    head, _, *lines = ctcli(command, "--table psnr,rmse --markdown").out.splitlines()
    assert head == "| model | 8 views | 16 views |"
    for line, model in zip(lines, ("fbp", "cgls"), strict=False):
        cells = ("{psnr:.2f} / {rmse_hu:.1f}".format(**scores[model, n]) for n in (8, 16))
        assert line.replace(" \\*", "") == f"| {model} | {' | '.join(cells)} |"


def test_a_caption_describes_only_what_is_shown(ctcli, patients):
    command = f"evaluate data {SMALL} --model cgls --against fbp --markdown"
    assert all(words in ctcli(command).out for words in ("t-test", "± is the standard deviation"))
    assert "t-test" in ctcli(command, "--table p_value").out
    gains = ctcli(command, "--table gain").out
    assert "95% interval" in gains
    assert not any(words in gains for words in ("t-test", "marks"))
    table = ctcli(command, "--table psnr --views 8,16 --plot p.svg").out
    assert "each cell" in table
    assert not any(words in table for words in ("t-test", "±"))
    assert "geometry:" in Path("p.svg").read_text()
    assert not any(words in Path("p.svg").read_text() for words in ("each cell", "marks"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--against fbp,tv", "one model"),
        ("--against nothing", "unknown model"),
        ("images.npy --against fbp", "finished images"),
        ("images.npy --arc 90", "finished images"),
        ("--take-views 8 --against fbp", "applies to true images"),
        ("--take-views 8 --arc 90,180", "one value"),
        ("--sinograms scan.npy --pixel-size 2", "Leave out --pixel-size"),
        ("--arc 90,0", "--arc 0"),
        ("--pixel-size 0", "--pixel-size"),
        ("--table sharpness", "expected some of psnr"),
        ("--table gain", "needs --against"),
        ("--table psnr --per-slice", "Pass one"),
        ("--table psnr --json", "Leave out --table"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(ctcli, scan, flags, message):
    assert message in ctcli.refuses(f"evaluate images.npy {flags}")
