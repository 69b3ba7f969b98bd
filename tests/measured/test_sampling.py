import nibabel
import numpy as np
import pytest

from ctcli.imaging.scan import ScanData
from ctcli.measured.preparation import prepare
from ctcli.measured.sampling import spread_views
from tests.measured.scans import PARTS, measure, parallel, solved
from tests.support import distance, draw, small


def test_take_views_spreads_them_evenly(ctcli, scan):
    assert spread_views(small(views=32), 8).tolist() == list(range(0, 32, 4))
    assert spread_views(small(views=32), 32).tolist() == list(range(32))
    assert "only 32" in ctcli.refuses("reconstruct scan.npy out.npy --take-views 33")


@pytest.mark.parametrize("count", [20, 45])
def test_views_from_a_parallel_full_turn_come_in_no_opposite_pairs(count):
    g = parallel(views=360, arc=360)
    directions = np.sort(g.view_angles()[spread_views(g, count)] % 180)
    assert np.allclose(np.diff(directions), 180 / count)


@pytest.mark.parametrize("factor", [2, 3])
def test_binning_keeps_the_axis_and_the_values(ctcli, factor):
    g = parallel(detector_offset=4.3)
    image, row = solved(ctcli, measure(geometry=g), f"--model fbp --bin {factor} --center 67.8")
    assert image.shape == (128 // factor,) * 2
    grid = g.replace(image_size=len(image), pixel_size=256 / len(image))
    assert distance(image, draw(PARTS, grid)) < 0.07
    assert (row["verdict"], row["center"]) == ("good", pytest.approx(67.8))


def test_a_fine_detector_is_binned_to_suit_the_pixels():
    g = parallel(detector_count=512, detector_spacing=0.5)
    y = measure(geometry=g)
    scan = ScanData("y", g, 1, lambda _: y)
    assert prepare(scan, True, True).scan.geometry.detector_count == 128
    assert prepare(scan, True, True, binning=1).scan.geometry.detector_count == 512


def test_slices_are_those_of_the_whole_in_their_places(ctcli, scan):
    ctcli("reconstruct scan.npy all.nii --model fbp")
    ctcli("reconstruct scan.npy some.nii --model fbp --slices 1:")
    whole, part = nibabel.load("all.nii"), nibabel.load("some.nii")
    assert np.allclose(part.get_fdata(), whole.get_fdata()[..., 1:], atol=0.1)
    assert np.allclose(part.affine @ [0, 0, 0, 1], whole.affine @ [0, 0, 1, 1])
    assert "0:3" in ctcli.refuses("reconstruct scan.npy a.npy --slices 2:4")
    assert "A:B" in ctcli.refuses("reconstruct scan.npy a.npy --slices 2")
