import io
import json
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from PIL import Image

import ctcli as api
from benchmarks import flaws
from ctcli.imaging.units import to_hu
from ctcli.models.classical.differences import Denoiser
from ctcli.projector.scale import typical_attenuation
from tests.cone import BODIES, YAML, chords, cone, measured, solid
from tests.support import distance, psnr

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
TALL = {"slice_count": 64, "slice_spacing": 1, "detector_rows": 76, "row_spacing": 2, "views": 16}
BARE = "reconstruct y.npy x.npy --geometry cone.yaml --units mu --force"


@pytest.fixture
def truth(ctcli):
    """cone.yaml, a volume in head.nii, its scan in scan.npy, and a measured one in y.npy."""
    Path("cone.yaml").write_text(YAML)
    volume = solid(BODIES, cone()).numpy()
    place = np.diag([-2.0, -2, 2, 1]) + np.outer([40, 30, -100, 0], [0, 0, 0, 1])
    nibabel.save(nibabel.Nifti1Image(to_hu(volume).T, place), "head.nii")
    ctcli("simulate head.nii scan.npy --geometry cone.yaml --protocol realistic --photons 1e6")
    np.save("y.npy", measured())
    return volume


def test_every_method_for_volumes_beats_fdk_and_the_others_say_so(ctcli, truth):
    rows = ctcli(
        "evaluate head.nii --geometry cone.yaml --views 12 --model all", "--json --figure f.png"
    ).json()
    error = {row["model"]: row["rmse_hu"] for row in rows}
    assert list(error) == [
        "fbp",
        "interp-fbp",
        "sart",
        "cgls",
        "tv",
        "admm-tv",
        "art-tv",
        "anyview",
    ]
    assert all(value < error["fbp"] for name, value in error.items() if name != "fbp")
    assert max(error["tv"], error["anyview"]) < 0.5 * error["cgls"]
    assert rows[0]["slices"] == 40
    assert "anyview" in ctcli.refuses("reconstruct scan.npy a.npy --model mist")
    assert "slices" in ctcli.refuses("evaluate head.nii --geometry cone.yaml --lesions")


def test_the_realistic_protocol_is_near_the_exact_chords(truth):
    assert json.loads(Path("scan.json").read_text())["format_version"] == 2
    assert distance(np.load("scan.npy"), measured()) < 0.02


def test_a_volume_lies_where_its_source_did_in_every_format(ctcli, truth, monkeypatch):
    for output in ("a.nii", "a/", "a.png", "a.tif"):
        assert "GB of memory" in ctcli("reconstruct scan.npy", output, "--model fdk").err
    assert ctcli("evaluate head.nii a.nii a/ --json").json()[1]["rmse_hu"] < 90
    assert Image.open("a.png").width == 4 * 3 * 48  # three planes, enlarged
    ctcli("reconstruct scan.npy some/ --model fdk --slices 30:34 --like a/")
    whole, part = (
        pydicom.dcmread(sorted(Path(name).iterdir())[n]) for name, n in (("a", 30), ("some", 0))
    )
    assert np.allclose(part.ImagePositionPatient, whole.ImagePositionPatient)
    ctcli("reconstruct scan.npy small.nii --model fdk --size 24")
    small, source = nibabel.load("small.nii"), nibabel.load("head.nii")
    middles = [image.affine @ [*(np.array(image.shape) - 1) / 2, 1] for image in (small, source)]
    assert (small.shape, np.allclose(*middles, atol=1e-3)) == ((24, 24, 20), True)
    header = {"kind": "sinograms"} | json.loads(Path("scan.json").read_text())
    stream = f"ctcli {json.dumps(header)}\n".encode() + Path("scan.npy").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stream)))
    ctcli("reconstruct - piped.tif --model fdk")
    assert np.array_equal(tifffile.imread("piped.tif"), tifffile.imread("a.tif"))


def test_fdk_in_slabs_is_fdk_of_the_whole(ctcli, truth, monkeypatch):
    monkeypatch.setattr("ctcli.reconstruction.planning._STREAMED_VOXELS", 48 * 48 * 7)
    monkeypatch.setattr("ctcli.reconstruction.planning._STREAMED_SLICES", 1)
    monkeypatch.setattr("ctcli.base.limits.BUFFER_BYTES", 1000)
    assert "6 slabs" in ctcli(BARE, "--model fdk").err
    assert (
        distance(np.load("x.npy"), api.Projector(cone()).fbp(torch.from_numpy(measured()))) < 0.02
    )


@pytest.mark.parametrize(("model", "memory"), [("tv --iterations 80", 0.508), ("anyview", 0.67)])
def test_slabs_and_slices_match_the_whole_volume(ctcli, model, memory):
    np.save("y.npy", measured(g=cone(**TALL)))
    Path("cone.yaml").write_text(json.dumps(cone(**TALL).to_dict()))
    truth = solid(BODIES, cone(**TALL))
    ctcli(BARE, "--model", model)
    whole = np.load("x.npy")
    assert "slabs" in ctcli(BARE, f"--memory {memory} --model", model).err
    assert psnr(np.load("x.npy"), truth) == pytest.approx(psnr(whole, truth), abs=0.15)
    ctcli(BARE, "--slices 40:46 --model", model)
    assert distance(np.load("x.npy"), whole[40:46]) < 0.015
    assert "Try --memory" in ctcli.refuses(BARE, "--memory 0.2 --model", model)


@pytest.mark.parametrize("model", ["fdk", "cgls", "tv", "anyview"])
def test_an_object_taller_than_the_field_has_no_bright_or_dark_ends(model):
    g = cone(detector_rows=24, slice_count=24)
    y = chords([(0.02, (40, 36, 900), (0, 0, 0))], g)
    hu = api.reconstruct(y, g, model, **({"iterations": 60} if model == "tv" else {}))
    inside = np.hypot(*np.indices((48, 48)) - 23.5) < 14
    assert hu.shape == (24, 48, 48)
    assert hu[:, inside].mean(1).abs().max() < (60 if model == "cgls" else 25)


def test_a_folder_of_flawed_projections_is_repaired_and_a_bead_is_kept(ctcli, truth):
    bead = (0.3, (1.6, 1.6, 1.6), (25, 15, 18))
    clean, random = measured([*BODIES, bead]), np.random.default_rng(0)
    np.save("y.npy", clean)
    assert ctcli(BARE, "--model fdk --json").json()[0]["repaired"] == ""
    best = np.load("x.npy")
    flawed = np.stack([flaws.zingers(flaws.drift(row, random), random) for row in clean])
    Path("scan").mkdir()
    for view in range(24):
        tifffile.imwrite(f"scan/p{view}.tif", flawed[:, view])
    Path("cone.yaml").write_text(YAML.replace("views: 24", "").replace("detector_rows: 52", ""))
    (row,) = ctcli(BARE.replace("y.npy", "scan"), "--model fdk --json").json()
    assert (row["verdict"], row["repaired"]) == ("good", "drift,outliers")
    assert distance(np.load("x.npy"), best) < 0.03
    assert np.load("x.npy").max() > 0.95 * best.max()
    assert ctcli(BARE, "--model fdk --json --center 39").json()[0]["verdict"] == "bad"


@pytest.mark.parametrize(("tilt", "views"), [(0, 30), (1.5, 30), (-3, 90)])
def test_center_auto_finds_the_centre_and_the_tilt(ctcli, tilt, views):
    panel = {"detector_count": 144, "detector_rows": 104, "detector_spacing": 2, "views": views}
    g = cone(**panel, detector_offset=5.3, detector_tilt=tilt)
    np.save("y.npy", measured(g=g))
    Path("cone.yaml").write_text(
        "beam: cone\ndetector_spacing: 2\nsource_to_center: 250\nsource_to_detector: 500"
    )
    result = ctcli(BARE, "--model fdk --center auto --bin 2 --json")
    assert result.json()[0]["center"] == pytest.approx(g.center, abs=0.2)
    assert float(result.err.split("tilted by ")[1].split()[0]) == pytest.approx(tilt, abs=0.3)
    assert np.load("x.npy").shape[1:] == (72, 72)


def test_a_fan_with_many_rows_is_told_of_the_cone(ctcli, truth):
    Path("fan.yaml").write_text(
        "beam: fan\ndetector_spacing: 4\nsource_to_center: 250\nsource_to_detector: 500"
    )
    assert (
        "beam: cone"
        in ctcli("reconstruct y.npy x.npy --geometry fan.yaml --model fbp --slices 26:27").err
    )


def test_the_volume_kernel_of_tv_is_the_tensor_code():
    v, weight = (
        torch.rand(2, 1, 9, 6, 11, generator=torch.Generator().manual_seed(0)) - 0.1,
        torch.tensor([0.05, 0.2]).view(2, 1, 1, 1, 1),
    )
    kernel, tensors = Denoiser(v, 3, upward=0.6), Denoiser(v, 3, upward=0.6)
    for _ in range(2):
        assert torch.allclose(kernel(v, weight), tensors.with_tensors(v, weight), atol=1e-5)


def test_the_walnut_from_its_own_angles(ctcli, data):
    Path("walnut.yaml").write_text(
        "beam: cone\ndetector_spacing: 0.4\nsource_to_center: 210.66\nsource_to_detector: 553.74"
    )
    flags = "--geometry walnut.yaml --take-views 25 --bin 4 --model fdk,tv --json"
    result = ctcli("evaluate", data / "measured/walnut_cone.npz", flags)
    fdk, tv = result.json()
    assert "negated" in result.err
    assert tv["unseen_error"] < min(0.04, fdk["unseen_error"] / 2)


def test_a_thin_object_on_a_tall_detector_is_found(ctcli):
    geometry = cone(slice_count=2, slice_spacing=0.5, detector_rows=400, row_spacing=0.75, views=16)
    volume = solid(BODIES, geometry)
    A = api.Projector(geometry)
    y = A(volume)
    assert not y[::13].any()
    assert not y[np.linspace(0, 399, 32).round().astype(int)].any()
    usual = float(volume[volume > 0].median())
    assert float(typical_attenuation(A, y[None])) == pytest.approx(usual, rel=0.6)
    Path("cone.yaml").write_text(json.dumps(geometry.to_dict()))
    np.save("y.npy", y.numpy())
    ctcli(BARE, "--no-repair")
    assert distance(np.load("x.npy"), volume.numpy()) < 0.2
