"""A measured parallel stack as a volume, and --by-slice."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import ctcli
from ctcli import Geometry, Projector
from ctcli.reconstruction import stacks
from tests.cone import BODIES, cone, solid
from tests.support import distance, psnr

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")

SCANNER = Geometry(
    beam="parallel", detector_count=64, detector_spacing=2, views=14, image_size=48, pixel_size=2
)
TRUTH = solid(BODIES, cone(slice_count=32)).numpy()
NOISE = np.random.default_rng(0).normal(0, 0.04, (32, 14, 64))
ROWS = (Projector(SCANNER)(TRUTH) + NOISE).astype(np.float32)
SHUFFLED = (Projector(SCANNER)(TRUTH[np.arange(32) * 13 % 32]) + NOISE / 10).astype(np.float32)


def from_frames(model, rows=ROWS, geometry=SCANNER, **flags):
    frames = rows.transpose(1, 0, 2)
    return ctcli.solve(frames, model, geometry=geometry, projections=True, units="mu", **flags)


def test_adjacent_rows_help_each_other_and_keep_their_places():
    joined, apart = (from_frames("tv", by_slice=by_slice) for by_slice in (False, True))
    assert psnr(joined.image, TRUTH) > psnr(apart.image, TRUTH) + 0.7
    assert joined.placement == apart.placement
    assert apart.record["settings"]["by_slice"]


def test_anyview_gains_on_the_micro_ct_of_a_shell(data):
    truth = 1e-4 * tifffile.imread(data / "volumes/val/shell.tif")[100:124].astype(np.float32)
    scanner = Geometry(
        beam="parallel",
        detector_count=192,
        detector_spacing=1,
        views=20,
        image_size=128,
        pixel_size=1,
    )
    rows = Projector(scanner)(truth) + np.random.default_rng(0).normal(0, 0.005, (24, 20, 192))
    joined, apart = (from_frames("anyview", rows, scanner, by_slice=b).image for b in (False, True))
    assert psnr(joined, truth) > psnr(apart, truth) + 0.7


def test_bare_arrays_few_rows_fans_and_other_models_stay_independent():
    apart = from_frames("tv", by_slice=True, iterations=20).image
    bare = ctcli.solve(ctcli.Scan(ROWS, SCANNER), "tv", units="mu", iterations=20).image
    assert np.array_equal(bare, apart)
    tensor = ctcli.reconstruct(torch.from_numpy(ROWS), SCANNER, "tv", units="mu", iterations=20)
    assert distance(tensor, apart) < 1e-4
    fan = SCANNER.replace(beam="fan", source_to_center=900, source_to_detector=900)
    for model, given in (("tv", {"slices": "8:23"}), ("tv", {"geometry": fan}), ("cgls", {})):
        images = (
            from_frames(model, iterations=5, by_slice=b, **given).image for b in (False, True)
        )
        assert np.array_equal(*images)


def test_slabs_leave_no_seam(monkeypatch):
    whole = from_frames("tv")
    monkeypatch.setattr(stacks, "_MOST_VOXELS", 0)
    monkeypatch.setattr(stacks, "_MOST_ROWS", 11)
    parts = from_frames("tv")
    assert (whole.plan["chunks"], parts.plan["chunks"]) == (1, 3)
    errors = [np.square(result.image - TRUTH).mean(axis=(1, 2)) for result in (whole, parts)]
    assert (errors[1] < 1.2 * errors[0] + 1e-8).all()


def test_a_beamlines_file_is_a_volume_unless_the_flag_says_otherwise(ctcli):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = 1e4 * np.exp(-ROWS.transpose(1, 0, 2))
        file["exchange/data_white"] = np.full((1, 32, 64), 1e4)
        file["exchange/theta"] = SCANNER.view_angles()
    command = "reconstruct scan.h5 out.npy --force --model tv --units mu --detector-spacing 2"
    scores = []
    for flag in ("", "--by-slice"):
        ctcli(command, flag)
        scores.append(psnr(np.load("out.npy")[:, 8:-8, 8:-8], TRUTH))
    assert scores[0] > scores[1] + 0.7


@pytest.mark.parametrize(
    "flags", [{}, {"bin": 2}, {"size": 24}, {"pixel_size": 0.7}, {"size": 24, "by_slice": True}]
)
def test_slices_are_as_far_apart_as_the_detectors_rows_whatever_the_pixels(flags):
    positions = np.array(from_frames("fbp", **flags).placement.positions)
    assert np.diff(positions[:, 2]) == pytest.approx(2)


def test_rows_that_are_not_adjacent_stay_independent():
    given = {"rows": SHUFFLED, "iterations": 10}
    assert np.array_equal(*(from_frames("tv", by_slice=b, **given).image for b in (False, True)))


def test_the_user_is_told_where_the_choice_is_not_the_one_expected(ctcli):
    np.save("frames.npy", ROWS.transpose(1, 0, 2))
    command = "reconstruct frames.npy out.npy --projections --force --model tv --iterations 2"
    command += " --units mu --detector-spacing 2"
    assert "one at a time" in ctcli(command, "--slices 10:13").err
    said = ctcli(command, "--slices 10:26").err
    assert "solved together" in said
    assert "one at a time" not in said
    np.save("mixed.npy", SHUFFLED.transpose(1, 0, 2))
    mixed = command.replace("frames", "mixed")
    assert "too unlike" in ctcli(mixed).err
    assert "too unlike" not in ctcli(mixed.replace("--model tv", "--model cgls")).err
    Path("volume.yaml").write_text("beam: parallel\ndetector_rows: 32\n")
    assert "--by-slice has no effect" in ctcli(command, "--geometry volume.yaml --by-slice").err
