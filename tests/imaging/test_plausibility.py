"""Telling counts from line integrals."""

from pathlib import Path

import numpy as np
import pytest

from ctcli.imaging.units import to_hu


def test_a_simulation_of_a_ring_that_is_wider_than_the_detector_is_not_taken_for_counts(ctcli):
    radius = np.hypot(*np.indices((64, 64)) - 31.5)
    np.save("ring.npy", to_hu(np.float32(0.1) * ((radius > 22) & (radius < 30))))
    Path("narrow.yaml").write_text("{beam: parallel, detector_count: 46, detector_spacing: 1}")
    ctcli("simulate ring.npy y.npy --geometry narrow.yaml --pixel-size 1")
    y = np.load("y.npy")
    assert y[..., 0].mean() > 1.5 * y[..., 23].mean()
    ctcli("reconstruct y.npy x.npy --model fbp")


@pytest.mark.parametrize("open_beam", [1, 1e4])
def test_counts_that_were_saved_over_a_simulation_are_still_refused(ctcli, scan, open_beam):
    np.save("scan.npy", open_beam * np.exp(-np.load("scan.npy")))
    assert "Pass --counts" in ctcli.refuses("reconstruct scan.npy x.npy --model fbp")
