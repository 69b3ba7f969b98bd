"""Training a user's own torch module, and using its weights."""

import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from ctcli import InputError, evaluate, solve, train
from ctcli.imaging import phantom
from ctcli.imaging.units import to_attenuation
from ctcli.models.weights import files
from ctcli.training.validation import Validation
from tests.training.test_train import assert_same, stopping_at, tensors

SOURCE = """\
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, width=8, dropout=0.0, bias=True):
        super().__init__()
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))
        self.layers = nn.Sequential(
            nn.Conv2d(1, width, 5, padding=2, bias=bias), nn.ReLU(), nn.Dropout(dropout),
            nn.Conv2d(width, 1, 5, padding=2),
        )

    def forward(self, A, y):
        assert y.shape[1:] == A.range_shape
        x = A.fbp(y)
        return x + 0.02 * self.layers(x[:, None] / 0.02)[:, 0] * self.mask.exp().sum()

class Cropped(Net):
    def forward(self, A, y):
        return super().forward(A, y)[..., 1:]

class Infinite(Net):
    def forward(self, A, y):
        return super().forward(A, y) / 0

class Detached(Net):
    def forward(self, A, y):
        return A.fbp(y)

class Darkened(Net):
    def training_loss(self, A, y, x):
        return ((self(A, y) - x / 2) / 0.02).abs().mean()

class Unreduced(Net):
    def training_loss(self, A, y, x):
        return self(A, y) - x

class Negative(Net):
    def training_loss(self, A, y, x):
        return (self(A, y) - x).square().mean() - 1

class Flickering(Net):
    calls = 0

    def forward(self, A, y):
        self.calls += 1
        return super().forward(A, y) / (self.calls % 3 != 0)

class OfImages(Net):
    def forward(self, x):
        return self.layers(x)

class Twin(Net):
    pass

class Empty(nn.Module):
    def forward(self, A, y):
        return A.fbp(y)

def plain(A, y):
    return A.fbp(y)
"""
TRAIN = "train images.npy --geometry small.yaml --model nets:Net"
SMALL = {"geometry": "small.yaml"}


@pytest.fixture(autouse=True)
def nets(scan, monkeypatch):
    Path("nets.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    sys.modules.pop("nets", None)  # the manual has one too
    yield import_module("nets")
    sys.modules.pop("nets", None)


def test_a_tiny_module_learns_to_beat_fbp_on_an_image_that_it_has_not_seen(nets, scan):
    torch.manual_seed(0)
    net = nets.Net()
    Path("fast.yaml").write_text("training: {learning_rate: 1e-2}")
    run = train(scan, "run", model=net, config="fast.yaml", views=16, steps=200, **SMALL)
    unseen = np.roll(phantom.head(80)[8:-8, 8:-8], 3, 0)
    fbp, held = evaluate(unseen, model=["fbp", net], views=16, **SMALL)
    _, loaded = evaluate(unseen, model=[nets.plain, nets.Net], weights=run, views=16, **SMALL)
    assert min(held["psnr"], loaded["psnr"]) > fbp["psnr"] + 1


def test_the_module_holds_the_best_weights_under_its_own_names(nets, scan, monkeypatch):
    scores = iter([30.0, 20.0])
    monkeypatch.setattr(Validation, "psnr", lambda self, network: next(scores))
    net = nets.Net(width=3).eval()
    for steps in (1, 3):
        train(scan, "run", model=net, val=scan, steps=steps, resume=steps > 1, **SMALL)
    assert files.read(Path("run"))[0].runs[-1].steps == 1
    assert_same(net.state_dict(), safetensors.torch.load_file("run/weights.safetensors"))
    assert not net.training
    other = nets.Net(width=3)
    before = files.digest(other.state_dict())
    image = solve("scan.npy", model=other, weights="run", units="mu").image
    np.testing.assert_allclose(image, solve("scan.npy", net, units="mu").image.clip(0), atol=1e-4)
    assert files.digest(other.state_dict()) == before
    with pytest.raises(InputError, match=r"do not fit nets:Net \(size mismatch"):
        solve("scan.npy", model=nets.Net, weights="run")


def test_a_configured_class_resumes_exactly_and_its_saved_run_repeats(ctcli, monkeypatch):
    Path("net.yaml").write_text(
        "network: {width: 4, dropout: 1e-1, bias: False}\ntraining: {batch: 2}"
    )
    ctcli(TRAIN, "--config net.yaml --val images.npy --out run --steps 4")
    assert "layers.0.bias" not in files.read(Path("run"))[1]
    ctcli(TRAIN, "--weights run --out further --steps 1")
    stopping_at(2, monkeypatch)
    assert ctcli.run(TRAIN, "--config net.yaml --out part --steps 4").status == 128 + signal.SIGTERM
    assert "not nets:Cropped" in ctcli.refuses(TRAIN, "--model nets:Cropped --out part --resume")
    ctcli(TRAIN, "--out part --resume")
    assert_same(tensors("run"), tensors("part"))
    ctcli("reconstruct scan.npy a.npy --model nets:Net --weights run --save-settings saved.yaml")
    assert "other weights" not in ctcli("reconstruct scan.npy b.npy --settings saved.yaml").err
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    sweep = "noise-sweep images.npy --geometry small.yaml --photons 1e5 --json --weights run"
    assert len(ctcli(sweep, "--model fbp,nets:Net").json()) == 2
    assert "Pass --weights" in ctcli("reconstruct scan.npy c.npy --model nets:Net").err


def test_a_file_alone_imports_nothing_and_only_these_files_have_version_2(ctcli):
    ctcli(TRAIN, "--out run --steps 1")
    ctcli("train images.npy --geometry small.yaml --model learn --out ours --steps 1")
    del sys.modules["nets"]
    for command in (
        "reconstruct scan.npy x.npy --weights run",
        "evaluate images.npy --model run",
        "evaluate images.npy --model fbp --weights run",
        "train images.npy --weights run --out other",
    ):
        assert "nets:Net. Name its class too" in ctcli.refuses(command)
    assert "Pass --model again" in ctcli.refuses("train images.npy --out run --resume")
    for name in ("weights", "checkpoint"):
        assert ctcli(f"info run/{name}.safetensors --json").json()[0]["model"] == "nets:Net"
        for run, version in (("ours", 1), ("run", 2)):
            with safetensors.safe_open(f"{run}/{name}.safetensors", "np") as file:
                assert json.loads(file.metadata()["ctcli"])["format_version"] == version
    assert "nets" not in sys.modules
    assert "for learn, not nets:Net" in ctcli.refuses(TRAIN, "--weights ours --out other")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--model nets:Cropped", 2, "returned (1, 64, 63), and the batch's shape is (1, 64, 64)"),
        ("--model nets:Infinite", 1, "the loss is not finite from the first step"),
        ("--model nets:Negative", 2, "training: {log_loss: false}"),
        ("--model nets:OfImages", 1, "forward(self, A, y)"),
        ("--model nets:Detached", 2, "depends on no parameter"),
        ("--model nets:Empty", 2, "has no parameters to train"),
        ("--model nets:plain", 2, "is not a torch module"),
        ("--config wrong.yaml", 2, "unexpected keyword argument 'depth'"),
    ],
)
def test_a_module_that_cannot_train_gets_one_message(ctcli, flags, status, message):
    Path("wrong.yaml").write_text("network: {depth: 2}")
    result = ctcli.run(TRAIN, "--out run --steps 3", flags)
    assert (result.status, result.err.count("error: ")) == (status, 1)
    assert message in result.err
    assert not Path("run").exists()


def test_skipped_steps_are_counted_aloud(ctcli):
    said = ctcli(TRAIN, "--model nets:Flickering --out run --steps 7").err
    assert "2 of 7 steps were skipped" in said
    assert "skipped" not in ctcli(TRAIN, "--out sound --steps 7").err


def test_a_resumed_run_names_the_flags_that_it_ignores(ctcli):
    Path("a.yaml").write_text("network: {width: 4}")
    Path("b.yaml").write_text("network: {width: 5}")
    first = "--config a.yaml --views 16 --arc 120 --seed 3 --out run"
    ctcli(TRAIN, first, "--steps 1")
    assert "ignores" not in ctcli(TRAIN, first, "--resume --steps 2").err
    others = (
        "--config b.yaml",
        "--geometry parallel",
        "--views 8",
        "--arc 90",
        "--kvp 80",
        "--seed 4",
        "--weights shipped",
    )
    for other in others:
        said = ctcli(TRAIN, first, other, "--resume --steps 2").err
        assert f"ignores {other.split()[0]}." in said


def test_runs_of_one_class_are_compared_in_one_table(ctcli):
    Path("wide.yaml").write_text("network: {width: 12}")
    ctcli(TRAIN, "--out a --steps 1")
    ctcli(TRAIN, "--out b --steps 3 --config wide.yaml")
    score = "evaluate images.npy --geometry small.yaml --json"
    alone = [ctcli(score, "--model nets:Net --weights", run).json()[0]["psnr"] for run in "ab"]
    rows = ctcli(score, "--model nets:Net,a,b --against a").json()
    assert [(row["model"], row["psnr"]) for row in rows] == list(zip("ab", alone, strict=True))
    assert rows[1]["psnr_gain"] == pytest.approx(alone[1] - alone[0])
    assert "nets:Net. Name its class" in ctcli.refuses(score, "--model nets:Twin,a")
    assert "trained as" not in ctcli(score, "--model nets:Net --weights a").err
    assert "trained as nets:Net" in ctcli(score, "--model nets:Twin --weights a").err


def test_a_module_learns_from_its_own_loss(nets, scan):
    net = nets.Darkened()
    train("images.npy", "run", model=net, steps=100, **SMALL)
    image = solve("scan.npy", model=net, units="mu").image
    assert image.mean() == pytest.approx(to_attenuation(scan).mean() / 2, rel=0.25)
    with pytest.raises(InputError, match="training_loss must return one number"):
        train("images.npy", "other", model=nets.Unreduced, steps=1, **SMALL)


@pytest.mark.parametrize("config", ["{}", "training: {samples: {geometry: null}}"])
@pytest.mark.parametrize("arc", [(120, 120), (60, 150)])
def test_training_and_validation_have_the_arcs_that_were_asked_for(nets, arc, config):
    seen = {True: [], False: []}

    class Watching(nets.Net):
        def forward(self, A, y):
            seen[self.training].append(A.geometry.arc)
            return super().forward(A, y)

    Path("run.yaml").write_text(config)
    flags = {"val": "images.npy", "config": "run.yaml", "views": 16, "arc": arc}
    run = train("images.npy", "run", model=Watching, steps=8, **flags)
    assert all(arc[0] <= found <= arc[1] for found in seen[True])
    assert len(set(seen[True])) == (1 if arc[0] == arc[1] else 8)
    assert set(seen[False]) == set(arc)
    assert files.read(run)[0].trained_for.least_arc == pytest.approx(arc[0])


@pytest.mark.parametrize("arc", ["0", "1.57", "400", "-90", "wide"])
def test_an_arc_that_is_no_rotation_in_degrees_is_refused(ctcli, arc):
    assert f"--arc {arc}" in ctcli.refuses(f"{TRAIN} --out run --arc={arc}")


def test_a_module_meets_a_dense_object_in_its_true_units(nets, scan):
    dense, means, net = 30 * to_attenuation(scan), [], nets.Net()
    net.register_forward_pre_hook(lambda _, given: means.append(given[0].fbp(given[1]).mean()))
    train(dense, "run", model=net, val=dense, input_units="mu", steps=2, **SMALL)
    assert means == pytest.approx([dense.mean()] * 5, rel=0.2)


def test_every_process_of_a_group_ends_with_the_kept_weights():
    Path("script.py").write_text(
        "import os, ctcli, nets, safetensors.torch\n"
        "net = nets.Net()\n"
        "ctcli.train('images.npy', 'run', model=net, geometry='small.yaml', steps=3, workers=1)\n"
        "safetensors.torch.save_file(net.state_dict(), os.environ['RANK'])\n"
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # These are the variables that torchrun sets. Its launcher would add seconds.
    group = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    group |= {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}

    def process(rank):
        environment = group | {"RANK": rank, "OMP_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "script.py"], env=environment, check=True, timeout=200)

    with ThreadPoolExecutor() as threads:
        list(threads.map(process, "01"))
    for rank in "01":
        assert_same(safetensors.torch.load_file(rank), files.read(Path("run"))[1])
