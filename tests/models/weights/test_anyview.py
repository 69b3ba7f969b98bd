"""What the shipped anyview has learned about real detectors and about volumes."""

import numpy as np
import pytest
import torch

from benchmarks import flaws, hard_edges
from ctcli.models.methods import load_methods
from tests.measured.scans import measure, parallel, solved

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


def test_exact_line_integrals_of_hard_edges_give_no_worse_an_image_than_tv():
    for row in hard_edges.scores(load_methods("tv,anyview", None, torch.device("cpu"), None)):
        assert float(row["anyview"]) > float(row["tv"]) - 1, row


@pytest.mark.parametrize("seed", [1, 2])
def test_zingers_that_are_not_repaired_draw_no_line(ctcli, seed):
    clean = measure(geometry=parallel(views=45), photons=1e6)
    flawed = flaws.zingers(clean, np.random.default_rng(seed))
    assert (flawed < clean - 1).any()
    best, image = (solved(ctcli, y, "--model anyview --no-repair")[0] for y in (clean, flawed))
    assert np.abs(image - best).max() < 0.1 * np.ptp(best)
