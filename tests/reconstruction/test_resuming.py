"""Finished chunks outlive a kill, and shards spread them over several processes."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import ctcli as api
from ctcli.base import runtime
from ctcli.reconstruction import resuming
from ctcli.reconstruction.running import Run
from tests.cone import cone, measured
from tests.support import COMMAND

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
TALL = cone(slice_count=64, slice_spacing=1, detector_rows=76, row_spacing=2, views=16)
FLAGS = "--geometry cone.yaml --units mu --model tv --iterations 6 --counts --flat flat.npy"
JOB = f"reconstruct y.npy out.npy {FLAGS} --memory 0.505"


@pytest.fixture
def unbroken(ctcli):
    """The image and the row of a job with several chunks, whose files are then removed."""
    np.save("y.npy", 1e4 * np.exp(-measured(g=TALL)))
    np.save("flat.npy", np.full((76, 72), 1e4))
    Path("cone.yaml").write_text(json.dumps(TALL.to_dict()))
    (row,) = ctcli(JOB, "--json").json()
    image = np.load("out.npy")
    Path("out.npy").unlink()
    assert ctcli(JOB, "--dry-run --json").json()[0]["chunks"] >= 5
    return image, row


@pytest.fixture
def solved(monkeypatch):
    """The names of the chunks that are solved. One past `solved.most` is interrupted."""

    class Names(list):
        most = 10**6

    names, solve = Names(), Run._solve

    def counted(run, chunk):
        if len(names) >= names.most:
            raise SystemExit(143)
        solution = solve(run, chunk)
        names.append(chunk.name)
        return solution

    monkeypatch.setattr(Run, "_solve", counted)
    return names


def interrupt(ctcli, solved, words, after=3):
    solved.most = after
    assert "goes on from them" in ctcli.run(words).err
    solved.most, first = 10**6, set(solved)
    solved.clear()
    return first


def hidden():
    return sorted(path.name for path in Path().glob(".*"))


def chunk_files():
    return {path: path.stat().st_mtime_ns for path in Path().glob(".out.npy.chunks/*/*.npy")}


def test_after_three_kills_the_same_command_gives_the_same_image(ctcli, unbroken, solved):
    stored = {}
    for _ in range(3):
        with subprocess.Popen([*COMMAND, *JOB.split()], stderr=subprocess.PIPE) as process:
            while len(chunk_files()) <= len(stored):
                assert process.poll() is None
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert stored.items() < chunk_files().items()  # none was solved again
        stored = chunk_files()
    (row,) = ctcli(JOB, "--json").json()
    assert not set(solved) & {path.stem for path in stored}
    assert np.array_equal(np.load("out.npy"), unbroken[0])
    assert row | {"seconds": 0} == unbroken[1] | {"seconds": 0}
    assert hidden() == []


def test_four_shards_and_the_join_solve_each_chunk_once(ctcli, unbroken, solved):
    rows = [ctcli(JOB, f"--shard {part}/4 --json").json()[0] for part in (2, 0, 3)]
    assert not Path("out.npy").exists()
    assert "solved already" in ctcli(JOB).err
    assert len(solved) == len(set(solved))
    assert sum(row["solved"] for row in rows) == rows[0]["chunks"] - len(
        range(1, rows[0]["chunks"], 4)
    )
    assert np.array_equal(np.load("out.npy"), unbroken[0])
    assert hidden() == []


@pytest.mark.parametrize("change", ["data", "flat", "geometry", "--strength 2", "--no-repair"])
def test_other_data_or_settings_take_no_chunk_of_an_earlier_run(ctcli, unbroken, solved, change):
    first = interrupt(ctcli, solved, JOB)
    if change == "data":
        y = np.load("y.npy")
        y[70, 3, 5] -= 1
        np.save("y.npy", y)
    elif change == "flat":
        np.save("flat.npy", np.full((76, 72), 1.001e4))
    elif change == "geometry":
        Path("cone.yaml").write_text(json.dumps(TALL.replace(start_angle=1).to_dict()))
    said = ctcli(JOB, change * change.startswith("--")).err
    assert ("already" in said, "begins anew" in said) == (False, True)
    assert len(solved) > len(first)
    assert hidden() == []


def test_a_quick_look_at_the_same_output_leaves_hours_of_chunks_alone(ctcli, unbroken, solved):
    interrupt(ctcli, solved, JOB)
    os.utime(next(Path().glob(".out.npy.chunks/*/plan.json")), (0, time.time() - 7200))
    assert "holds the chunks of another run" in ctcli(JOB, "--preview").err
    assert "solved already" in ctcli(JOB, "--force").err
    assert hidden() == []


def test_a_damaged_chunk_is_solved_again(ctcli, unbroken, solved):
    first = interrupt(ctcli, solved, JOB, after=4)
    flipped, cut = sorted(path for path in chunk_files() if path.stem.startswith("1_"))[:2]
    data = bytearray(flipped.read_bytes())
    data[1000] ^= 1
    flipped.write_bytes(data)
    cut.write_bytes(cut.read_bytes()[:-40])
    ctcli(JOB)
    assert first & set(solved) == {flipped.stem, cut.stem}
    assert np.array_equal(np.load("out.npy"), unbroken[0])


def test_a_run_goes_on_with_its_chunks_when_more_memory_is_free(
    ctcli, unbroken, solved, monkeypatch
):
    words = JOB.partition(" --memory")[0]
    monkeypatch.setattr(runtime, "free_memory", lambda device: 8e6)
    first = interrupt(ctcli, solved, words)
    monkeypatch.setattr(runtime, "free_memory", lambda device: 16e9)
    assert "solved already" in ctcli(words).err
    assert solved
    assert not first & set(solved)


def test_a_stack_is_sharded_and_written_a_tiff_a_slice(ctcli, scan, solved, monkeypatch):
    words = "reconstruct scan.npy out/{slice}.tif --quality fast"
    ctcli(words, "--shard 1/2")
    ctcli(words)
    assert len(solved) == len(set(solved)) == 3
    image = np.stack([tifffile.imread(path) for path in sorted(Path("out").iterdir())])
    assert np.array_equal(image, api.solve("scan.npy", quality="fast").image)


def test_a_stack_keeps_only_chunks_that_took_some_time(ctcli, scan, solved, monkeypatch):
    solved.most, words = 2, "reconstruct scan.npy deep/out.npy --quality fast"
    assert ctcli.run(words).status == 143
    assert not Path("deep").exists()
    monkeypatch.setattr(resuming, "_WORTH_KEEPING", 0.0)
    solved.clear()
    interrupt(ctcli, solved, words, after=2)
    assert "2 of its 3 chunks" in ctcli(words).err


def test_a_shard_needs_a_place_for_its_chunks_and_a_model_with_a_name(ctcli, scan):
    assert "K/N" in ctcli.refuses("reconstruct scan.npy out.npy --shard 4/4")
    for keywords in ({}, {"output": "out.npy", "model": lambda A, y: A.fbp(y)}):
        with pytest.raises(api.InputError, match="beside its output"):
            api.solve("scan.npy", shard="0/2", **keywords)
