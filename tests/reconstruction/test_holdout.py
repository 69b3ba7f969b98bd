from pathlib import Path

import numpy as np
import pytest
import torch

from ctcli import Projector
from tests.measured.scans import measure, parallel, solved
from tests.support import distance

SCAN = "evaluate y.npy --detector-spacing 2"


def test_the_error_is_that_of_the_images_projections_on_the_other_views(ctcli):
    y = measure()
    image = solved(ctcli, y, "--model cgls --take-views 30")[0]
    figures = "--plot views.png --figure images.png --report all.html"
    rows = ctcli(SCAN, "--take-views 15,30 --model fbp,cgls --json", figures).json()
    assert [(row["views"], row["model"]) for row in rows] == [
        (views, model) for views in (15, 30) for model in ("fbp", "cgls")
    ]
    others = np.arange(90) % 3 > 0
    projected = Projector(parallel())(torch.from_numpy(image))
    assert rows[3]["unseen_error"] == pytest.approx(
        distance(projected[others], y[others]), rel=1e-3
    )
    assert rows[3]["unseen_error"] < rows[1]["unseen_error"]
    assert all(row["seconds_per_slice"] > 0 for row in rows)
    assert all(Path(name).stat().st_size > 9999 for name in figures.split()[1::2])


def test_flags_that_cannot_apply_are_refused(ctcli):
    np.save("y.npy", measure())
    assert "left out" in ctcli.refuses(SCAN, "--take-views 90")
    assert "--metal" in ctcli.refuses(SCAN, "--take-views 9 --metal 2")
    assert "need --take-views" in ctcli.refuses("evaluate y.npy --center auto")


def test_anyview_predicts_the_tooths_other_views_better_than_tv(ctcli, data):
    flags = (
        "--take-views 45 --center auto --slices 0:1 --size 320 --bin 2 --model tv,anyview --json"
    )
    tv, anyview = ctcli("evaluate", data / "measured/tooth.h5", flags).json()
    assert anyview["unseen_error"] < tv["unseen_error"] < 0.03
