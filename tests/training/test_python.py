"""`ctcli.train`, as it is called from Python."""

import inspect
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import typer

from ctcli import Geometry, InputError, load_images, solve, train
from ctcli.cli import app
from ctcli.models.weights import files
from ctcli.training import checkpoint, loop
from tests.training.test_train import TINY, TRAIN, assert_same, tensors


@pytest.fixture(autouse=True)
def _tiny(scan):
    Path("tiny.yaml").write_text(TINY)


def test_the_keywords_are_the_commands_flags():
    flags = {p.name: p.default for p in typer.main.get_command(app).commands["train"].params}
    keywords = {name: p.default for name, p in inspect.signature(train).parameters.items()}
    assert keywords == flags | dict.fromkeys(("data", "out"), inspect.Parameter.empty)


def test_images_in_any_form_give_the_commands_weights(ctcli, scan):
    ctcli(TRAIN, "--out shell --steps 2")
    forms = load_images("images.npy"), scan, [scan[:1], torch.from_numpy(scan[1:])]
    for data in forms:
        run = train(data, "run", val=scan[0], config=Path("tiny.yaml"), steps=2, force=True)
        assert_same(tensors("shell"), tensors(run))
    with pytest.warns(UserWarning, match="outside what anyview was trained for"):
        assert solve("scan.npy", weights=run).image.shape == scan.shape


def test_the_callers_state_stays_and_no_path_is_recorded(tmp_path):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    handler, scanner = signal.getsignal(signal.SIGINT), Geometry.load("small.yaml")
    with torch.no_grad():
        options = {"config": tmp_path / "tiny.yaml", "geometry": scanner, "threads": threads + 1}
        run = train(tmp_path / "images.npy", tmp_path / "smith", steps=1, **options)
        assert not torch.is_grad_enabled()
    assert torch.equal(state, torch.get_rng_state())
    assert (torch.get_num_threads(), signal.getsignal(signal.SIGINT)) == (threads, handler)
    header = files.read(run)[0].model_dump_json()
    assert "ctcli.train(" in header
    assert not any(word in header for word in (tmp_path.name, "smith", "images", "pytest"))


def test_ctrl_c_leaves_a_checkpoint_that_another_thread_resumes(ctcli, monkeypatch):
    train("images.npy", "whole", config="tiny.yaml", steps=4)
    step = loop.Trainer._step

    def interrupted(self, module):
        if self.record.progress.step == 1:
            signal.raise_signal(signal.SIGINT)
        step(self, module)

    monkeypatch.setattr(loop.Trainer, "_step", interrupted)
    result = ctcli.run(TRAIN, "--out shell --steps 4")
    assert (result.status, result.out) == (130, "")
    assert result.err.endswith("Stopped at step 2. Go on with --resume.\n")
    with pytest.raises(KeyboardInterrupt):
        train("images.npy", "parts", config="tiny.yaml", steps=4)
    assert checkpoint.load(Path("parts"))[0].progress.step == 2
    with ThreadPoolExecutor() as threads:
        threads.submit(train, "images.npy", "parts", resume=True).result()
    assert_same(tensors("whole"), tensors("parts"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"minutes": 0}, "minutes=0: expected a time above 0"),
        ({"steps": 1, "epochs": 1}, "epochs=, steps= and total_minutes= each give"),
        ({"resume": True}, "Leave out resume=True"),
        ({"data": []}, "the list of images is empty"),
    ],
)
def test_mistakes_name_the_keyword(keywords, message):
    with pytest.raises(InputError, match=message):
        train(**{"data": "images.npy", "out": "run"} | keywords)
    assert not Path("run").exists()
