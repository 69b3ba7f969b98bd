"""--jsonl, --fail-on, --quiet, and what a resumed batch knows of the scans that it skips."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import ctcli as package

RUN = "reconstruct in out/{name}.tif --geometry small.yaml --model fbp"


@pytest.fixture
def batch(ctcli, scan):
    """The scans a and c are good, and the axis of b is far from where its geometry says."""
    ctcli("simulate images.npy dense.npy --geometry small.yaml --views 180")
    Path("small.yaml").write_text(Path("small.yaml").read_text().replace("views: 32", "views: 180"))
    Path("in").mkdir()
    for name, shift in (("a", 0), ("b", 9), ("c", 0)):
        np.save(f"in/{name}.npy", np.roll(np.load("dense.npy")[:1], shift, -1))


def lines(result):
    return [json.loads(line) for line in result.out.splitlines()]


def test_every_input_gets_a_row_with_the_same_keys(ctcli, batch):
    (solved,) = ctcli(RUN, "--shard 1/3 --json").json()
    Path("in/c.npy").write_bytes(b"broken")
    result = ctcli.run(RUN, "--jsonl --skip-existing --fail-on bad")
    done, skipped, failed = rows = lines(result)
    assert result.status == 2
    assert [list(row) for row in rows] == [[*solved, "status", "error"]] * 3
    assert (done["status"], done["verdict"], done["error"]) == ("done", "good", None)
    assert (failed["status"], failed["verdict"], failed["input"]) == ("failed", None, "in/c.npy")
    assert failed["error"] in result.err
    misfit = pytest.approx(solved["misfit"], rel=1e-3)
    assert skipped == solved | {
        "status": "skipped",
        "error": None,
        "seconds": None,
        "misfit": misfit,
    }
    alone = ctcli.run("reconstruct in/c.npy c.tif --model fbp --jsonl")
    assert (alone.status, lines(alone)[0]["status"]) == (2, "failed")


def test_a_resumed_run_does_not_hide_a_bad_verdict(ctcli, batch):
    assert ctcli.run(RUN, "--fail-on bad").status == 3
    assert len(list(Path("out").iterdir())) == 3
    again = ctcli.run(RUN, "--skip-existing --json --fail-on doubtful")
    assert (again.status, again.json()) == (3, [])
    assert "out/b.tif: it is skipped, and its verdict was bad" in again.err
    ctcli(RUN, "--skip-existing --fail-on doubtful --shard 0/2")


def test_only_fail_on_doubtful_counts_a_doubtful_verdict(ctcli, batch):
    command = RUN.replace(".tif", ".npy") + " --shard 0/3 --save-settings {name}.yaml"
    ctcli(command)
    Path("a.yaml").write_text(Path("a.yaml").read_text().replace(": good", ": doubtful"))
    ctcli(command, "--skip-existing --fail-on bad")
    assert ctcli.run(command, "--skip-existing --fail-on doubtful").status == 3


@pytest.mark.parametrize("saved", ["{name}.yaml", "{name}.json"])
def test_an_output_with_no_header_has_the_verdict_of_its_saved_settings(ctcli, batch, saved):
    command = RUN.replace(".tif", ".npy") + " --shard 1/3 --jsonl --skip-existing --window 0,80"
    (solved,) = lines(ctcli(command, "--save-settings", saved))
    result = ctcli(command, "--save-settings", saved)
    (skipped,) = lines(result)
    assert "though" not in result.err
    for key in solved.keys() - {"status", "seconds", "misfit"}:
        assert skipped[key] == solved[key]
    assert lines(ctcli(command))[0]["verdict"] is None
    for text in ("[", '{"model": 1, "settings": {}, "verdict": [], "geometry": {"views": {}}}'):
        Path(saved.format(name="b")).write_text(text)
        assert lines(ctcli(command, "--save-settings", saved))[0]["verdict"] is None


def test_skipping_compares_every_setting(ctcli, batch):
    command = RUN + " --shard 0/3 --skip-existing"
    ctcli(command, "--filter hann --take-views 90")
    assert "warning" not in ctcli(command, "--filter hann --take-views 90").err
    said = ctcli(command, "--take-views 60").err
    assert "with --take-views 90 --filter hann, not --take-views 60 --filter (default)" in said
    Path("small.yaml").write_text(Path("small.yaml").read_text() + "start_angle: 5\n")
    assert "with another --geometry." in ctcli(command, "--filter hann --take-views 90").err
    Path("small.yaml").unlink()
    assert "cannot be compared" in ctcli(command).err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("flag", ["--json", "--jsonl"])
def test_an_interrupted_batch_prints_the_rows_that_it_has(ctcli, batch, monkeypatch, number, flag):
    solve = package.solve

    def interrupted(source, **keywords):
        if source.endswith("c.npy"):
            os.kill(os.getpid(), number)
        return solve(source, **keywords)

    monkeypatch.setattr(package, "solve", interrupted)
    result = ctcli.run(RUN, flag, "--fail-on bad")
    rows = result.json() if flag == "--json" else lines(result)
    assert (result.status, [row["verdict"] for row in rows]) == (128 + number, ["good", "bad"])


def test_quiet_leaves_errors_and_poor_verdicts_even_on_a_terminal(ctcli, batch, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    Path("in/c.npy").write_bytes(b"broken")
    for more in ("", "--skip-existing --filter hann"):
        result = ctcli.run(RUN, "--quiet", more)
        verdict, *errors = result.err.splitlines()
        assert (result.out, [line[:6] for line in errors]) == ("", ["error:"] * 2)
        assert verdict.startswith("warning: ")
        assert "bad" in verdict
    result = ctcli("simulate images.npy again.npy --geometry small.yaml --arc 6.28 --quiet")
    assert (result.out, result.err) == ("", "")


def test_a_settings_file_holds_these_flags_too(ctcli, batch):
    Path("lab.yaml").write_text("jsonl: true\nfail-on: BAD\nquiet: true\n")
    result = ctcli.run(RUN, "--settings lab.yaml")
    assert (result.status, len(lines(result)), "good" in result.err) == (3, 3, False)
    assert len(ctcli.run(RUN, "--settings lab.yaml --json --force").json()) == 3
    Path("lab.yaml").write_text("quiet: true\nfail-on: good\n")
    assert "line 2" in ctcli.refuses(RUN, "--settings lab.yaml")
    assert "'doubtful' or 'bad'" in ctcli.refuses(RUN, "--fail-on good")
    assert "Pass one" in ctcli.refuses(RUN, "--json --jsonl")
    assert "--jsonl and the output" in ctcli.refuses("reconstruct scan.npy - --jsonl")
