"""A quick part of `python -m benchmarks.trust`: every kind of object, judged by its true image."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import trust
from benchmarks.generated import scans
from benchmarks.generated.objects import KINDS
from ctcli import Projector
from ctcli.imaging.scan import ScanData
from ctcli.measured.preparation import prepare
from ctcli.measured.verdict.causes import judge_scan
from tests.support import distance

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


@pytest.mark.parametrize("seed", range(0, 10 * len(KINDS), len(KINDS)))
def test_the_exact_line_integrals_are_those_of_the_true_image(seed):
    trial = scans.draw(seed)
    projected = Projector(trial.geometry)(trial.truth)
    middle = slice(12, 20) if trial.geometry.is_cone else slice(None)
    assert distance(projected[middle], trial.exact[middle]) < 0.04


@pytest.mark.parametrize("seed", range(6 * len(KINDS)))
def test_a_flawless_scan_passes_unchanged_and_is_not_bad(seed):
    trial = scans.draw(seed)
    y = trial.measured()
    prepared = prepare(ScanData("y", trial.geometry, len(y), y.__getitem__), True, True)
    assert np.abs(np.stack(list(prepared.scan)) - y).max() <= 0.002 * y.max(), trial
    assert prepared.survey.metal_repair is None, trial
    assert judge_scan(prepared).grade != "bad", trial


def test_flaws_are_mended_and_wrong_images_are_not_called_good(monkeypatch):
    monkeypatch.setattr(trust, "draw", lambda seed: replace(scans.draw(seed), model="fbp"))
    answers = [pair for seed in range(4 * len(KINDS)) for pair in trust.judge(seed).items()]
    mended, wrong = (
        [answer for question, (answer, _) in answers if question.startswith(start)]
        for start in ("mended", "wrong and good")
    )
    assert min(len(mended), len(wrong)) >= 8
    assert np.mean(mended) >= 0.75
    assert sum(wrong) <= 1
