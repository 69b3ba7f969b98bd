"""A journal's scores of a user's own method are reused only while that method is unchanged."""

import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

from tests.cone import YAML

MINE = """\
import os
from pathlib import Path

from safetensors.numpy import load_file

import mine_helper

LOWEST = float(Path("lowest.txt").read_text())


def solve(A, y):
    import mine_late

    gain = float(load_file("weights.safetensors")["gain"][0]) * float(os.environ["MINE_GAIN"])
    highest = min(mine_helper.HIGHEST, mine_late.HIGHEST, float(Path("highest.txt").read_text()))
    return (gain * A.fbp(y)).clamp(LOWEST, highest)
"""
# The limits are so wide that no image shows a change in them: only the files do.
FILES = {
    "mine_helper.py": "HIGHEST = 100",
    "mine_late.py": "HIGHEST = 100",
    "highest.txt": "100",
    "lowest.txt": "-100",
    "mine.py": MINE,
}


@pytest.fixture
def scored(ctcli, scan, monkeypatch):
    """Runs the command as a new process would, and gives the models that it scored anew."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("MINE_GAIN", "1")
    monkeypatch.delitem(sys.modules, "mine", raising=False)  # a guide has a module of that name
    save_file({"gain": np.ones(1)}, "weights.safetensors")
    for name, text in FILES.items():
        Path(name).write_text(text + "\n")
    times = {}

    def run(geometry="small.yaml"):
        try:
            flags = "--model fbp,mine:solve --journal kept.jsonl --json --size 32 --geometry"
            rows = ctcli("evaluate images.npy", flags, geometry).json()
        finally:
            for name in ("mine", "mine_helper", "mine_late"):
                sys.modules.pop(name, None)
        before = dict(times)
        times.update({row["model"]: row["seconds_per_slice"] for row in rows})
        return [model for model in times if times[model] != before.get(model)]

    return run


def test_any_change_behind_a_users_method_scores_it_again(scored, monkeypatch):
    assert scored() == ["fbp", "mine:solve"]
    assert scored() == []
    for name, text in FILES.items():
        Path(name).write_text(text.replace("100", "1000") + "\n\n")
        assert scored() == ["mine:solve"], name
    save_file({"gain": np.full(1, 0.9)}, "weights.safetensors")
    assert scored() == ["mine:solve"]
    monkeypatch.setenv("MINE_GAIN", "1.1")
    assert scored() == ["mine:solve"]
    Path("notes.txt").write_text("This is none of the method's files.")
    assert scored() == []


def test_new_weights_score_a_volume_again(scored):
    Path("cone.yaml").write_text(YAML.replace("detector_spacing: 4", "detector_spacing: 12"))
    scored("cone.yaml")
    assert scored("cone.yaml") == []
    save_file({"gain": np.full(1, 0.9)}, "weights.safetensors")
    assert scored("cone.yaml") == ["mine:solve"]
