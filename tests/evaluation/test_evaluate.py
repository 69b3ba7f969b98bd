import csv
import io
import os
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ctcli.evaluation.experiment import Experiment
from tests.io import builders
from tests.support import tool

SMALL = "images.npy --geometry small.yaml"
SCORES = {"psnr", "ssim", "fsim", "rmse_hu", "mae_hu", "nmse", "rrmse"}
pytestmark = pytest.mark.usefixtures("scan")


def test_a_table_has_what_the_separate_commands_give(ctcli):
    noise = "--photons 1e5 --seed 3"
    rows = ctcli("evaluate", SMALL, "--model fbp,cgls --views 16,32 --json", noise).json()
    assert [(row["views"], row["model"]) for row in rows] == [
        (16, "fbp"),
        (16, "cgls"),
        (32, "fbp"),
        (32, "cgls"),
    ]
    assert rows[0].keys() >= SCORES | {
        "photons",
        "slices",
        "seconds_per_slice",
        "protocol",
        "psnr_std",
    }
    ctcli("simulate", SMALL, "s.npy", noise)
    ctcli("reconstruct s.npy r.npy --model fbp")
    (finished,) = ctcli("evaluate images.npy r.npy --json").json()
    assert (finished["image"], finished["slices"], finished["psnr"]) == (
        "r.npy",
        3,
        pytest.approx(rows[2]["psnr"], abs=0.02),
    )
    each = [row["psnr"] for row in ctcli("evaluate images.npy r.npy --json --per-slice").json()]
    assert (finished["psnr"], finished["psnr_std"]) == pytest.approx(
        (np.mean(each), np.std(each)), abs=1e-5
    )


def test_identical_and_empty_images_give_strict_json(ctcli):
    np.save("air.npy", np.full((20, 20), -1000))
    assert {
        key: ctcli("evaluate images.npy images.npy --json").json()[0][key]
        for key in ("psnr", "ssim", "rmse_hu")
    } == {"psnr": None, "ssim": 1, "rmse_hu": 0}
    assert ctcli("evaluate air.npy --model fbp,tv --json").json()[1]["rmse_hu"] == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize("form", ["", "--markdown", "--latex", "--csv", "--json"])
def test_every_table_names_its_protocol_and_its_range(ctcli, form):
    table = ctcli("evaluate", SMALL, "--model fbp --protocol realistic --data-range 4096", form).out
    assert "realistic" in table
    assert "4096 HU" in table


def test_a_narrow_terminal_breaks_no_number(ctcli, monkeypatch):
    command = "evaluate", SMALL, "--model fbp,cgls --photons 1e5,2.5e6"
    wide = ctcli(*command).out.split()
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    narrow = re.sub(r"\x1b\[\d*m", "", ctcli(*command).out)
    assert max(map(len, narrow.splitlines()[:-1])) <= 60
    assert {word for word in wide if re.search(r"\de|%|\.\d{4}", word)} <= set(narrow.split())
    assert "2.5e6" in wide


def test_the_ideal_protocol_flatters(ctcli):
    ideal, realistic = ctcli(
        "evaluate", SMALL, "--model tv --views 128 --protocol ideal,realistic --json"
    ).json()
    assert ideal["psnr"] > realistic["psnr"] + 3


def test_images_that_do_not_match_are_refused(ctcli):
    builders.series("a", [0, 1])
    builders.series("moved", [0, 2])
    builders.series("finer", [0, 1], PixelSpacing=[3, 3])
    assert "shape" in ctcli.refuses("evaluate a images.npy")
    assert "1 mm from" in ctcli.refuses("evaluate a moved")
    assert "pixels are 3 x 3" in ctcli.refuses("evaluate a finer")


def test_a_sweep_improves_with_dose_and_is_plotted(ctcli):
    result = ctcli(
        "noise-sweep",
        SMALL,
        "--model fbp,sart --photons 1e3,5e4 --electronic-noise 10 --csv --plot dose.png",
    )
    rows = list(csv.DictReader(io.StringIO(result.out)))
    assert [(float(row["photons"]), row["model"]) for row in rows] == [
        (1e3, "fbp"),
        (1e3, "sart"),
        (5e4, "fbp"),
        (5e4, "sart"),
    ]
    assert all(
        float(high["psnr"]) > float(low["psnr"]) + 0.5
        for low, high in zip(rows[:2], rows[2:], strict=True)
    )
    assert np.asarray(Image.open("dose.png")).std() > 10


def test_an_interrupted_sweep_goes_on_and_never_reuses_what_has_changed(ctcli, scan, monkeypatch):
    def without_times(result):
        return [
            {key: value for key, value in row.items() if key != "seconds_per_slice"}
            for row in result.json()
        ]

    command = "noise-sweep", SMALL, "--model fbp --photons 1e4,1e5 --json"
    whole, calls, score = without_times(ctcli(*command)), [], Experiment.score

    def counted(experiment, label, trial, slices):
        calls.append(slices.start)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return score(experiment, label, trial, slices)

    monkeypatch.setattr(Experiment, "score", counted)
    assert ctcli.run(*command).status != 0
    assert without_times(ctcli(*command, "")) == whole
    assert calls[5:] == [2, 2]
    assert not list(Path(os.environ["XDG_CACHE_HOME"]).rglob("*.jsonl"))
    ctcli(*command, "--journal kept.jsonl")
    calls[:] = [0] * 5
    np.save("images.npy", np.stack([scan[0], scan[1] + 1, scan[2]]))
    ctcli(*command, "--journal kept.jsonl")
    assert calls[5:] == [1, 1]
    assert "not a journal" in ctcli.refuses(*command, "--journal small.yaml")


def test_the_lesion_test_tells_a_method_that_erases_from_one_that_keeps(ctcli):
    blurred, sharp = ctcli(
        "evaluate phantom --size 128 --geometry parallel --model tv --views 4,64 --lesions --json"
    ).json()
    assert sharp["lesions"] == 6
    assert sharp["lesion_contrast"] > 0.85 > 0.6 > blurred["lesion_contrast"]
    assert sharp["false_spots_per_slice"] == 0 < blurred["false_spots_per_slice"]


NAME = "=1+1 <img src=x onerror=alert(1)> $\\frac$ a_b|c.npy"


def test_a_files_name_stays_text(ctcli, scan):
    np.save(NAME, scan + 5)
    assert (
        list(csv.reader(io.StringIO(ctcli("evaluate images.npy", Path(NAME), "--csv").out)))[1][0]
        == f"'{NAME}"
    )
    assert (
        r"\$\textbackslash{}frac\$ a\_b" in ctcli("evaluate images.npy", Path(NAME), "--latex").out
    )
    lines = ctcli("evaluate images.npy", Path(NAME), "--markdown").out.splitlines()
    assert len(re.split(r"(?<!\\)\|", lines[2])) == len(lines[0].split("|"))


def test_the_report_stands_alone_in_a_browser(ctcli, scan):
    np.save(NAME, scan + 5)
    assert ctcli(
        "evaluate",
        Path(NAME),
        "images.npy",
        Path(NAME),
        "--report r.html --figure f.pdf --zoom 30,30,16",
    ).out.endswith("f.pdf\nr.html\n")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    page = tool(
        "chromium",
        *flags,
        f"--user-data-dir={Path('profile').resolve()}",
        "--dump-dom",
        Path("r.html").resolve().as_uri(),
    )
    assert "<td>=1+1 &lt;img src=x onerror=alert(1)&gt;" in page
    assert [source[:22] for source in re.findall(r'<img [^>]*?src="([^"]*)', page)] == [
        "data:image/png;base64,"
    ]
    assert "<script" not in page
