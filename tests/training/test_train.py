import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import tifffile
import torch

from ctcli import Projector
from ctcli.flags.training import Request
from ctcli.models.problem import Problem
from ctcli.models.weights import files, shipped
from ctcli.training import checkpoint, loop, runs
from ctcli.training.processes import Processes
from ctcli.training.samples import Sampler
from ctcli.training.validation import Validation
from tests.cone import BODIES, chords, cone, solid
from tests.support import COMMAND, distance, psnr

TINY = """\
network: {channels: [16, 16], stages: 4}
training:
  learning_rate: 5e-3
  pool: 3
  pool_stages: []
  phases: [{sizes: [32]}]
  samples: {views: [128, 256], usual_views: null, noisy: 0, mismatched: 0, unusual: 0}
"""
TRAIN = "train images.npy --config tiny.yaml"


@pytest.fixture(autouse=True)
def _tiny(scan):
    Path("tiny.yaml").write_text(TINY)


def tensors(folder):
    return safetensors.torch.load_file(f"{folder}/{checkpoint.NAME}")


def assert_same(a, b):
    assert a.keys() == b.keys()
    assert [key for key in a if not torch.equal(a[key], b[key])] == []


def stopping_at(step, monkeypatch):
    original = loop.Trainer._step

    def stepped(self, module):
        original(self, module)
        if self.record.progress.step + 1 == step:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(loop.Trainer, "_step", stepped)


def test_training_improves_the_image_and_its_weights_need_no_other_flag(ctcli, scan):
    ctcli("simulate images.npy few.npy --geometry small.yaml --views 16")
    scores = []
    for steps in (1, 250):
        assert (
            ctcli(TRAIN, f"--out run{steps} --steps {steps}").out.split()[0]
            == f"run{steps}/weights.safetensors"
        )
        ctcli(f"reconstruct few.npy {steps}.npy --weights run{steps}/weights.safetensors")
        scores.append(psnr(np.load(f"{steps}.npy"), scan))
    assert scores[1] > scores[0] + 1


@pytest.mark.parametrize("model", ["anyview", "ddptransformer", "admm-svnet"])
def test_a_stopped_run_resumes_exactly(ctcli, monkeypatch, model):
    network = {"ddptransformer": "{dropout: 0.2}", "admm-svnet": "{settle: 9, stages: 3}"}.get(
        model
    )
    if network:
        Path("tiny.yaml").write_text(f"network: {network}\ntraining: {{phases: [{{sizes: [32]}}]}}")
    ctcli(TRAIN, f"--model {model} --out whole --steps 8")
    stopping_at(4, monkeypatch)
    assert ctcli.run(TRAIN, f"--model {model} --out parts --steps 8").status == 128 + signal.SIGTERM
    assert checkpoint.load(Path("parts"))[0].progress.step == 4
    ctcli("train images.npy --out parts --resume")
    assert_same(tensors("whole"), tensors("parts"))
    assert any(name.endswith(".entry") for name in tensors("parts")) == (model != "ddptransformer")


def test_a_kill_during_a_checkpoint_leaves_the_last_one(ctcli):
    ctcli(TRAIN, "--out run --steps 2")
    before = tensors("run")
    code = (
        "import os, pathlib; from ctcli.cli import main\n"
        "whole = pathlib.Path.write_bytes\n"
        "def half(path, data):\n"
        "    if 'checkpoint' in path.name: whole(path, data[: len(data) // 2]); "
        "os.kill(os.getpid(), 9)\n"
        "    whole(path, data)\n"
        "pathlib.Path.write_bytes = half; main()"
    )
    resume = "train images.npy --out run --resume --steps 4"
    assert (
        subprocess.run([sys.executable, "-c", code, *resume.split()]).returncode == -signal.SIGKILL
    )
    assert_same(before, tensors("run"))
    ctcli(resume)
    assert checkpoint.load(Path("run"))[0].progress.step == 4


def test_minutes_stop_a_run_and_more_minutes_extend_it(ctcli, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(loop, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    ctcli(TRAIN, "--out run --minutes 0.05")
    ctcli("train images.npy --out run --resume --minutes 0.1")
    assert [point.step for point in checkpoint.load(Path("run"))[0].progress.curve] == [3, 9]


def test_the_best_weights_are_kept_and_the_curve_has_every_score(ctcli, monkeypatch):
    scores = iter([20.0, 30.0, 25.0])
    monkeypatch.setattr(Validation, "psnr", lambda self, network: next(scores))
    for steps in (1, 2, 3):
        ctcli(TRAIN, f"--out run --val phantom --steps {steps}", "--resume" * (steps > 1))
    assert files.load(Path("run/weights.safetensors")).header.runs[-1].steps == 2
    assert np.genfromtxt("run/curve.csv", delimiter=",", names=True)["val_psnr"].tolist() == [
        20,
        30,
        25,
    ]


def test_shipped_weights_are_a_start_and_their_history_is_kept(ctcli):
    ctcli(
        "train images.npy --model mist --weights shipped --geometry small.yaml --val images.npy "
        "--out run --steps 1"
    )
    start, tuned = (
        files.load(shipped.verified_path("mist")),
        files.load(Path("run/weights.safetensors")),
    )
    assert tuned.header.runs[:-1] == start.header.runs
    assert tuned.header.trained_for.views == (32, 32)
    assert (
        0 < (tuned.network.edges.head.weight - start.network.edges.head.weight).abs().max() < 1e-3
    )


def test_mistakes_are_named_and_no_run_is_lost(ctcli):
    ctcli(TRAIN, "--out run --steps 1")
    assert "--resume" in ctcli.refuses(TRAIN, "--out run --steps 1")
    assert "no checkpoint" in ctcli.refuses("train images.npy --out other --resume")
    assert "began on 3" in ctcli.refuses("train phantom --out run --resume")
    assert "trains anyview" in ctcli.refuses("train images.npy --out run --resume --model mist")
    assert "nothing to train" in ctcli.refuses("train images.npy --out other --model tv")
    assert "paper-t" in ctcli.refuses("train images.npy --out other --model mist --config tiny")
    assert "has none of that name" in ctcli.refuses("train images.npy --out other --config paper")
    assert "is a checkpoint" in ctcli.refuses(
        "reconstruct scan.npy x.npy --weights run/checkpoint.safetensors"
    )
    Path("tiny.yaml").write_bytes(
        "training:\r\n  Optimizer: Adam\r\n  learning_rte: 1e-4\r\n".encode("utf-16")
    )
    assert "line 3: unknown key 'learning_rte'. Did you mean 'learning_rate'" in ctcli.refuses(
        TRAIN, "--out other"
    )
    Path("tiny.yaml").write_text("# mine\nbase: small\n")
    assert "tiny.yaml, line 2: base is 'small'" in ctcli.refuses(TRAIN, "--out other")


def test_two_processes_stay_equal_one_writes_and_they_resume(ctcli):
    Path("spy.py").write_text(
        "import glob, os, safetensors.torch\n"
        "from ctcli.cli import main\n"
        "from ctcli.io import atomic\n"
        "from ctcli.training import loop\n"
        "rank, run, write = os.environ['RANK'], loop.Trainer.run, atomic.write_bytes\n"
        "def spied(self, *args):\n"
        "    run(self, *args)\n"
        "    state = {k: v.contiguous() for k, v in self.network.state_dict().items()}\n"
        "    safetensors.torch.save_file(state, f'rank{rank}.safetensors')\n"
        "def noted(*args):\n"
        "    open(f'wrote{rank}', 'w').close(); write(*args)\n"
        "loop.Trainer.run, atomic.write_bytes = spied, noted\n"
        "try:\n"
        "    main()\n"
        "finally:  # a thread of the group that outlives it can abort the exit\n"
        "    threads = [open(name).read() for name in glob.glob('/proc/self/task/*/comm')]\n"
        "    assert 'gloo' not in ''.join(threads), threads\n"
    )

    def torchrun(*words):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
        return subprocess.run(
            [*launcher, *words],
            env=os.environ | loopback,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
            timeout=300,
        ).stdout

    Path("tiny.yaml").write_text(TINY.replace("[]", "[40]"))  # so that no pool can be empty
    assert (
        torchrun(*COMMAND[1:], *f"{TRAIN} --out run --steps 3 --val images.npy".split()).count(
            "weights.safetensors"
        )
        == 1
    )
    seeds = {
        name.split(".")[1]: tensor[4].item()
        for name, tensor in tensors("run").items()
        if name.endswith(".entry")
    }
    assert seeds == {"0": 0, "1": 1}
    torchrun(
        "spy.py",
        *["train", "images.npy", "--out", "run", "--resume", "--steps", "6", "--val", "images.npy"],
    )
    assert_same(*(safetensors.torch.load_file(f"rank{rank}.safetensors") for rank in (0, 1)))
    assert [path.name for path in Path().glob("wrote*")] == ["wrote0"]
    assert [point.step for point in checkpoint.load(Path("run"))[0].progress.curve] == [3, 6]


def test_workers_change_no_weight(ctcli):
    ctcli(TRAIN, "--out alone --steps 5 --threads 1")
    command = [*COMMAND, *f"{TRAIN} --out helped --steps 5 --threads 1 --workers 2".split()]
    subprocess.run(command, check=True, timeout=200)
    assert_same(tensors("alone"), tensors("helped"))


def test_an_epoch_has_every_slice_once(ctcli, monkeypatch):
    used, original = [], Sampler._object
    monkeypatch.setattr(
        Sampler, "_object", lambda self, n, *rest: used.append(n) or original(self, n, *rest)
    )
    Path("tiny.yaml").write_text(
        "training: {pool: 0, batch: 2, epochs: 9, phases: [{sizes: [32]}]}"
    )
    ctcli(TRAIN, "--model learn --out run --epochs 2")
    assert checkpoint.load(Path("run"))[0].progress.step == 3
    assert sorted(used[:3]) == sorted(used[3:]) == [0, 1, 2]
    ctcli(TRAIN, "--model learn --out planned")
    assert checkpoint.load(Path("planned"))[0].progress.step == 14


def test_float16_scales_its_loss_and_skips_an_overflow(ctcli, monkeypatch):
    monkeypatch.setenv("CTCLI_PRECISION", "float16")
    trainer = runs.prepare(
        Request(data="images.npy", out="run", config="tiny.yaml", steps=9),
        Processes(torch.device("cpu")),
    )
    kinds, tail = [], trainer.network.unet.tail
    tail.register_forward_hook(lambda *given: kinds.append(given[2].dtype))
    trainer._scaler = torch.amp.GradScaler("cpu", init_scale=2.0**40, backoff_factor=2.0**-34)
    trainer._step(trainer.objective)
    assert (set(kinds), bool(tail.weight.any())) == ({torch.float16}, False)
    trainer._step(trainer.objective)
    assert tail.weight.any()
    assert tail.weight.isfinite().all()
    assert trainer.save_seconds == 60


def test_a_dense_volume_of_attenuation_adapts_the_shipped_weights(ctcli):
    tifffile.imwrite("dense.tif", 30 * solid(BODIES, cone()).numpy(), photometric="minisblack")
    ctcli("train dense.tif --input-units mu --weights shipped --steps 8 --out run")
    before, after = (files.load(p).network for p in (shipped.verified_path("anyview"), Path("run")))
    assert not torch.equal(before.unet.tail.weight, after.unet.tail.weight)
    assert not torch.equal(before.for_volumes.unet.tail.weight, after.for_volumes.unet.tail.weight)
    assert (
        ctcli("evaluate images.npy --geometry small.yaml --model run --json").json()[0]["psnr"] > 30
    )


def test_new_parts_start_without_changing_the_image_and_then_learn(ctcli):
    Path("grown.yaml").write_text(
        TINY.replace("stages: 4", "stages: 4, neighbours: 2, robust: true")
    )
    ctcli(TRAIN, "--out plain --steps 5")
    start = files.load(Path("plain")).network
    request = Request(data="images.npy", out="run", config="grown.yaml", weights="plain", steps=1)
    grown = runs.prepare(request, Processes(torch.device("cpu"))).network.eval()
    g = cone(views=8, slice_count=6, detector_rows=8)
    y = chords(BODIES, g)[None]
    problem = Problem.of(Projector(g), y, torch.zeros_like(y))
    image = grown(problem)
    assert torch.allclose(image, start(problem), atol=1e-4)
    image.square().sum().backward()
    assert grown.beside.weight.grad.any()
    assert grown.ray_trust.last.weight.grad.any()


def test_a_network_for_volumes_starts_from_the_one_for_slices_and_learns_alone(ctcli):
    tifffile.imwrite("dense.tif", 30 * solid(BODIES, cone()).numpy(), photometric="minisblack")
    grown = TINY.replace("stages: 4", "stages: 4, volume_network: true")
    Path("grown.yaml").write_text(grown.replace("noisy: 0", "volumes: 1, varied_volumes: true"))
    ctcli(TRAIN, "--out plain --steps 5")
    ctcli(
        "train dense.tif --input-units mu --config grown.yaml --weights plain --steps 3 --out run"
    )
    before, after = (files.load(Path(name)).network for name in ("plain", "run"))
    assert_same(before.unet.state_dict(), after.unet.state_dict())
    assert 0 < distance(after.volumes.unet.head.weight.data, before.unet.head.weight.data) < 0.05
    assert after.volumes.unet.exchanges[0].above.weight.any()


def test_the_network_for_volumes_takes_over_from_the_one_pass_and_resumes_exactly(ctcli):
    tifffile.imwrite("dense.tif", 30 * solid(BODIES, cone()).numpy(), photometric="minisblack")
    earlier = TINY.replace("stages: 4", "stages: 4, volume_network: true, neighbours: 2")
    Path("earlier.yaml").write_text(earlier)
    later = TINY.replace("stages: 4", "fine_stages: 3, volume_network: false, neighbours: 0")
    Path("later.yaml").write_text(later.replace("noisy: 0", "volumes: 1, every_orbit: true"))
    ctcli("train images.npy --config earlier.yaml --out earlier --steps 2")
    command = "train dense.tif --input-units mu --config later.yaml --weights earlier --steps 4"
    ctcli(command, "--out run")
    before, after = (files.load(Path(name)).network for name in ("earlier", "run"))
    assert after.volumes is None
    assert_same(before.unet.state_dict(), after.unet.state_dict())
    weights = (
        net.unet.encoders[0].first.weight.data for net in (after.for_volumes, before.volumes)
    )
    assert 0 < distance(*weights) < 0.05
    ctcli(command, "--out parts --minutes 1e-6")
    ctcli("train dense.tif --input-units mu --out parts --resume")
    assert_same(files.load(Path("parts")).network.state_dict(), after.state_dict())


def test_a_run_for_one_cone_beam_says_that_volumes_learn_nothing(ctcli):
    Path("cone.yaml").write_text(json.dumps(cone().to_dict()))
    command = "train images.npy --weights shipped --steps 1 --out run --force --geometry"
    assert "network for slices" in ctcli(command, "cone.yaml").err
    assert "network for slices" not in ctcli(command, "small.yaml").err


def test_a_configuration_that_is_silent_on_the_new_parts_keeps_those_of_the_weights(ctcli):
    keys = "stages: 4, planes: 1, neighbours: 1, robust: true"
    Path("grown.yaml").write_text(TINY.replace("stages: 4", keys))
    Path("shrunk.yaml").write_text(TINY.replace("stages: 4", "stages: 4, robust: false"))
    ctcli("train images.npy --config grown.yaml --out grown --steps 1")
    ctcli(TRAIN, "--weights grown --out run --steps 1")
    kept = files.load(Path("run")).network.config
    assert (kept.planes, kept.neighbours, kept.robust) == (1, 1, True)
    refusal = ctcli.refuses("train images.npy --config shrunk.yaml --weights grown --out other")
    assert "do not fit" in refusal


def test_validation_scans_have_the_implants_of_the_run():
    def distrusted_share(**beam):
        request = Request.of({"data": "sample", "val": "sample", "out": "run", **beam})
        (example,) = runs.prepare(request, Processes(torch.device("cpu"))).validation.examples
        noisiest = example.problem.noise()
        return float((example.problem.variance > noisiest).float().mean())

    assert distrusted_share() == distrusted_share(metal=2) == 0
    assert 0.01 < distrusted_share(kvp=120, metal=2) < 0.4
