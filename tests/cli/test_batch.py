import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from ctcli.base import runtime
from ctcli.io import stream
from ctcli.io.volumes import open_volume
from ctcli.models import methods
from tests.io import builders
from tests.support import COMMAND


def start(words, **options):
    return subprocess.Popen(
        [*COMMAND, *words.split()],
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # even under nohup
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
    )


@pytest.fixture
def scans(ctcli):
    for name in ("a", "b.1", "c"):
        builders.series(f"patients/{name}", [0, 1])
    Path("patients/README.txt").write_text("three patients")
    assert ctcli("simulate patients scans/{name}.npy --views 8").out.split() == [
        "scans/a.npy",
        "scans/b.1.npy",
        "scans/c.npy",
    ]


def test_a_pipe_needs_no_other_file(ctcli):
    builders.series("scan", [0, 2, 4])
    with (
        start("simulate scan - --photons 1e5") as first,
        start("reconstruct - piped.nii.gz --model fbp", stdin=first.stdout) as second,
    ):
        assert second.communicate()[0] == b"piped.nii.gz\n"
    ctcli("simulate scan s.npy --photons 1e5")
    ctcli("reconstruct s.npy filed.nii.gz --model fbp")
    assert np.allclose(
        list(open_volume("piped.nii.gz")), list(open_volume("filed.nii.gz")), atol=0.05
    )
    assert open_volume("piped.nii.gz").placement == open_volume("filed.nii.gz").placement


def test_slices_flow_as_they_are_ready_and_a_closed_pipe_ends_quietly(ctcli, scan):
    with start("simulate images.npy - --geometry small.yaml") as source:
        data, one = source.communicate()[0], 32 * 96 * 4
    with start("reconstruct - - --model fbp", stdin=subprocess.PIPE) as process:
        process.stdin.write(data[: -2 * one])
        process.stdin.flush()
        assert stream.read_volume(process.stdout).read(0).shape == (64, 64)
        process.stdout.close()
        process.stdin.write(data[-2 * one :])
        process.stdin.close()
        assert process.stderr.read() == b""


def test_one_bad_scan_is_reported_and_the_model_loads_once(ctcli, scans, monkeypatch):
    Path("scans/b.1.npy").write_bytes(b"")
    loads, load = [], methods._registered
    monkeypatch.setattr(methods, "_registered", lambda *a, **k: loads.append(a) or load(*a, **k))
    result = ctcli.run("reconstruct scans out/{name}/ --model fbp --like patients/{name}")
    assert (result.status, result.out.split(), len(loads)) == (2, ["out/a/", "out/c/"], 1)
    assert "b.1.npy" in result.err
    assert "1 of 3" in result.err


def test_shards_cover_the_work_once_and_a_rerun_does_only_what_is_missing(ctcli, scans):
    command = "reconstruct scans out/{name}.npy --model fbp"
    assert [ctcli(command, f"--shard {k}/2").out.split() for k in (0, 1)] == [
        ["out/a.npy", "out/c.npy"],
        ["out/b.1.npy"],
    ]
    for name in ("out/c.npy", "scans/a.npy"):
        Path(name).unlink()
    assert (
        ctcli("simulate patients scans/{name}.npy --views 8 --skip-existing").out == "scans/a.npy\n"
    )
    assert ctcli(command, "--skip-existing").out == "out/c.npy\n"
    assert "K from 0" in ctcli.refuses(command, "--shard 2/2")


@pytest.mark.parametrize("ending", [".nii.gz", ".tif", ".dcm", "/"])
@pytest.mark.parametrize(("made", "other"), [("hu", "mu"), ("mu", "hu")])
def test_skipping_names_what_another_model_or_unit_made(ctcli, scan, ending, made, other):
    command = f"reconstruct scan.npy out/{{name}}{ending} --skip-existing"
    ctcli(command, "--model fdk --units", made)
    assert "warning" not in ctcli(command, "--model fbp --units", made).err
    result = ctcli(command, "--model cgls --units", other)
    assert not result.out
    assert f"out/scan{ending}: it is skipped" in result.err
    assert f"--model fbp --units {made}, not --model cgls --units {other}" in result.err


def test_skipping_says_what_it_could_not_check(ctcli, scan):
    for output in ("out.npy", "damaged.nii"):
        shutil.copy("images.npy", output)
        said = ctcli("reconstruct scan.npy", output, "--model fbp --skip-existing").err
        assert "does not record its --model or --units" in said
    command = "simulate images.npy scan.npy --geometry small.yaml --skip-existing"
    assert "warning" not in ctcli(command).err
    assert "with --views 32, not --views 8" in ctcli(command, "--views 8").err


def test_inputs_that_would_share_an_output_are_refused(ctcli, scans):
    np.savez("scans/a.npz", sinogram=np.load("scans/a.npy"))
    assert "share one output" in ctcli.refuses("reconstruct scans out/{name}.npy --model fbp")


@pytest.mark.parametrize(
    ("number", "output"),
    [
        (signal.SIGTERM, "out/"),
        (signal.SIGHUP, "out/"),
        (signal.SIGKILL, "out/"),
        (signal.SIGKILL, "out.nii.gz"),
    ],
)
def test_a_signal_in_the_middle_leaves_the_earlier_output(ctcli, scan, number, output):
    def contents():
        return {
            p: p.read_bytes()
            for p in Path().rglob("*")
            if p.is_file() and not p.parts[0].startswith(".")
        }

    ctcli("reconstruct scan.npy", output, "--model cgls")
    before = contents()
    with start("simulate images.npy - --geometry small.yaml") as source:
        data = source.communicate()[0]
    with start(f"reconstruct - {output} --model fbp --force", stdin=subprocess.PIPE) as process:
        process.stdin.write(data[:-100])
        process.stdin.flush()
        while not any(p.is_file() for p in Path().glob(".ctcli-*/**/*")):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(number)
        assert process.wait() != 0
    assert contents() == before
    assert number == signal.SIGKILL or not list(Path().glob(".ctcli-*"))


@pytest.mark.parametrize("output", ["out.npy", "out.dcm", "out/", "out.tif", "out.nii"])
def test_a_full_disk_leaves_the_earlier_output(ctcli, scan, output):
    ctcli("reconstruct scan.npy", output, "--model fbp")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, usual[1]))
    try:
        result = ctcli.run("reconstruct scan.npy", output, "--model fbp --filter hann --force")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (result.status, result.out) == (1, "")
    assert result.err.splitlines()[-1:] == [
        f"error: {output.rstrip('/')}: could not be written (File too large). Nothing was changed."
    ]
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_jobs_that_start_together_share_an_empty_cache(ctcli, scan):
    np.save("many.npy", np.tile(scan[:1], (16, 1, 1)))
    np.save("one.npy", scan[:1])
    env = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").resolve())}
    for turn in ("cold", "warm"):
        jobs = [
            start(f"simulate {name}.npy {name}-{turn}.npy --geometry small.yaml", env=env)
            for name in ("many", "one")
        ]
        assert [job.communicate()[0] for job in jobs] == [
            f"many-{turn}.npy\n".encode(),
            f"one-{turn}.npy\n".encode(),
        ]
        assert all(
            np.allclose(np.load(f"{name}-{turn}.npy"), np.load("scan.npy")[0], atol=1e-4)
            for name in ("many", "one")
        )
    assert len(list(Path("cache").rglob("*.nbc"))) == 2


def test_with_nowhere_to_cache_it_still_works(ctcli, scan):
    """Files stand where the cache folders would be, which stops even root."""
    root = Path(runtime.__file__).parents[2]
    for name in ("ctcli", "presets"):
        shutil.copytree(root / name, name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("ctcli/projector/cpu/__pycache__", "home"):
        Path(name).touch()
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {
        "HOME": str(Path("home").resolve())
    }
    with start("simulate images.npy again.npy --geometry small.yaml", env=env) as process:
        assert process.communicate()[0] == b"again.npy\n"
    assert not list(Path().rglob("*.nbc"))
