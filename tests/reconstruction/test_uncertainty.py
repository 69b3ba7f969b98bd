"""--uncertainty, against the true error."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import ctcli
from ctcli import Projector
from ctcli.evaluation.metrics import score_uncertainty
from ctcli.imaging import phantom
from ctcli.imaging.units import to_hu
from ctcli.io import provenance
from ctcli.reconstruction import stacks
from tests.cone import BODIES, cone, measured, solid
from tests.measured.scans import PARTS, measure, parallel
from tests.orbits import exact
from tests.reconstruction.test_stacks import from_frames
from tests.support import distance, draw

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")


def ratio(result, truth):
    """The true error over the expected one, both as a root mean square."""
    return np.sqrt(np.mean((result.image - truth) ** 2) / np.mean(result.uncertainty**2))


@pytest.mark.parametrize("model", ["fbp", "tv", "anyview"])
@pytest.mark.parametrize("views", [16, 64])
def test_a_simulated_slices_map_has_the_size_of_its_error(model, views):
    scan = ctcli.simulate("sample", size=128, views=views, photons=1e5)
    plain, result = (ctcli.solve(scan, model, uncertainty=wanted) for wanted in (False, True))
    assert plain.uncertainty is None
    assert np.array_equal(plain.image, result.image)
    truth = (
        ctcli.load_images("sample").values[0].clip(min=-1000).reshape(128, 4, 128, 4).mean((1, 3))
    )
    assert 0.4 < ratio(result, truth) < 1.6
    scores = score_uncertainty(truth, result.image[0], result.uncertainty[0])
    assert scores["within_two_deviations"] > 0.88
    assert model == "fbp" or scores["uncertainty_correlation"] > 0.7


def test_views_that_are_held_out_reveal_a_texture_that_the_image_has_lost():
    g = parallel(views=32)
    smooth = draw(PARTS, g).numpy()
    rough = smooth * (1 + 0.15 * np.random.default_rng(0).normal(size=smooth.shape))
    sizes = []
    for truth in (smooth, rough):
        y = Projector(g)(truth)
        result = ctcli.solve(y, "tv", geometry=g, units="mu", uncertainty=True, photons=1e9)
        sizes.append(np.median(result.uncertainty[0][smooth > 0.015]))
    assert 0.5 < ratio(result, rough) < 1.6
    assert sizes[1] > 3 * sizes[0]
    # An image this flat hardly changes when it is scanned again, so only those views can tell.
    flat = ctcli.solve(y, "tv", geometry=g, units="mu", uncertainty=True, photons=1e9, strength=10)
    assert ratio(flat, rough) < 1.6


@pytest.mark.parametrize(
    ("model", "keys"), [("anyview", {}), ("fdk", {}), ("tv", {"axis_tilt": 8})]
)
def test_a_volume_has_one_too(model, keys):
    g = cone(**keys)
    y = exact(BODIES, g).numpy() if keys else measured(g=g, photons=1e4)
    result = ctcli.solve(y, model, geometry=g, units="mu", uncertainty=True)
    assert 0.3 < ratio(result, solid(BODIES, g).numpy()) < 2


def test_views_in_between_are_turned_however_the_orbit_is_given():
    g = cone(axis_tilt=10, views=12)
    moved = g.view_vectors()
    moved[:, :3] += np.random.default_rng(0).normal(0, 0.01, (12, 3))
    keys = {
        key: getattr(g, key)
        for key in ("detector_count", "detector_rows", "image_size", "pixel_size", "slice_count")
    }
    free = ctcli.Geometry(beam="cone", vectors=moved, **keys)
    assert free.orbit.poses
    turned = exact(BODIES, g.replace(start_angle=15))
    assert distance(Projector(g).between_views()(solid(BODIES, g)), turned) < 0.03
    by_vectors = Projector(free.with_parts(free.orbit.turned(15)))
    assert distance(by_vectors(solid(BODIES, g)), turned) < 0.03


def test_its_file_has_the_images_grid_and_units(ctcli, scan):
    command = "reconstruct scan.npy --model tv --iterations 30 --force"
    ctcli(command, "hu.nii --uncertainty hu-error.nii")
    ctcli(command, "mu.nii --uncertainty mu-error.nii --units mu")
    image, in_hu, in_mu = map(nibabel.load, ("hu.nii", "hu-error.nii", "mu-error.nii"))
    assert (in_hu.shape, in_hu.affine.tolist()) == (image.shape, image.affine.tolist())
    assert np.allclose(in_hu.get_fdata(), to_hu(in_mu.get_fdata()) + 1000, atol=0.01)
    assert provenance.record_in(Path("hu-error.nii"))["quantity"] == "uncertainty"
    assert "quantity" not in provenance.record_in(Path("hu.nii"))


@pytest.mark.parametrize("name", ["out.npy", "images.npy", "scan.npy --force", "-", "error.xyz"])
@pytest.mark.usefixtures("scan")
def test_a_file_that_cannot_take_it_is_refused_first(ctcli, name):
    ctcli.refuses("reconstruct scan.npy out.npy --model fbp --uncertainty", name)


def test_shards_keep_their_maps_for_the_join(monkeypatch, tmp_path):
    monkeypatch.setattr(stacks, "_MOST_VOXELS", 0)
    monkeypatch.setattr(stacks, "_MOST_ROWS", 16)
    flags = {"iterations": 10, "memory": 2}
    whole = from_frames("tv", uncertainty=True, **flags)
    flags |= {"output": tmp_path / "out.npy", "uncertainty": tmp_path / "error.npy"}
    from_frames("tv", shard="1/2", **flags)
    assert from_frames("tv", **flags).plan["solved"] == 1
    assert np.array_equal(np.load(tmp_path / "error.npy"), whole.uncertainty)


def test_evaluate_scores_and_draws_it(ctcli):
    np.save("head.npy", phantom.head(64))
    command = "evaluate head.npy --geometry small.yaml --model tv --views 12 --json --journal j"
    (plain,) = ctcli(command, "--figure plain.png").json()
    (row,) = ctcli(command, "--uncertainty --figure maps.png").json()
    assert row["psnr"] == plain["psnr"]
    assert row["within_two_deviations"] > 0.85
    assert row["uncertainty_correlation"] > 0.6
    assert Path("maps.png").stat().st_size > Path("plain.png").stat().st_size


def test_lesions_in_a_measured_scan_come_back_whole_from_a_linear_method_only():
    def blank(A, y):
        return 0 * A.fbp(y)

    g = parallel(views=180)
    scan = ctcli.Scan(measure(geometry=g, photons=1e7), g)
    linear, erased = ctcli.evaluate(scan, model=["fbp", blank], take_views=90, lesions=True)
    assert linear["lesions"] == erased["lesions"] >= 2
    assert linear["lesion_contrast"] == pytest.approx(1, abs=0.1)
    assert (linear["lesions_kept"], erased["lesions_kept"]) == (1, 0)


def test_a_maps_dicom_is_filed_with_its_image(ctcli):
    ctcli("simulate phantom y.npy --size 32")
    ctcli("reconstruct y.npy x.dcm --model fbp --uncertainty u.dcm")
    ctcli("reconstruct y.npy other.dcm --model fbp")
    image, error, other = (pydicom.dcmread(f"{name}.dcm") for name in ("x", "u", "other"))
    for key in ("StudyInstanceUID", "FrameOfReferenceUID"):
        assert image[key].value == error[key].value != other[key].value
    assert image.SeriesInstanceUID != error.SeriesInstanceUID
