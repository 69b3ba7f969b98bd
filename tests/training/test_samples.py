import gzip
from pathlib import Path

import numpy as np
import pytest
import torch

from ctcli import Geometry, Projector, simulation
from ctcli.imaging import phantom
from ctcli.imaging.units import to_attenuation, to_hu
from ctcli.imaging.volume import Volume
from ctcli.training import checkpoint
from ctcli.training.config import Samples
from ctcli.training.samples import Sampler
from ctcli.training.slices import Slices
from tests.cone import BODIES, cone, solid
from tests.support import distance

CPU = torch.device("cpu")


def volume(pixel=2.0):
    hu = to_hu(solid(BODIES, cone()).numpy())
    return Volume("v", hu.shape, hu.__getitem__, (pixel, pixel), slice_spacing=pixel)


@pytest.mark.parametrize(
    "kind", ["flawed", "machined", "exact", "truncated", "volumes", "varied_volumes"]
)
def test_each_kind_of_sample_is_a_scan_of_its_target(kind):
    solids = kind.endswith("volumes")
    samples = Samples(
        **{"machined": float(solids), "volumes": float(solids), kind: 1}, views=(128, 256)
    )
    sampler, errors = Sampler(Slices([volume()]), samples, None, CPU, "auto"), []
    for seed in range(8):
        example, again = (sampler.draw([seed], 48, 1) for _ in range(2))
        assert torch.equal(example.problem.y, again.problem.y)
        assert example.target.ndim == (5 if solids else 4)
        assert (example.problem.hints.first_guess is not None) == (kind == "truncated")
        if example.target.sum() > 100:
            errors.append(distance(example.problem.A(example.target), example.problem.y))
    assert (1e-5 if kind != "truncated" else -1) < np.median(errors) < 0.06


@pytest.mark.parametrize("preset", ["admm", "aapm", "mist", "ddp"])
def test_training_and_scoring_see_the_same_field(preset):
    images, scanner = volume(7.0), Geometry.load(preset)
    trained = Sampler(Slices([images]), Samples(), scanner, CPU, "auto").fitted(0, scanner.views)
    scored = simulation.geometry_for(images, scanner, max(scanner.image_size))
    assert trained.pixel == pytest.approx(scored.pixel)
    assert (2 * scored.image_radius <= 1.001 * scanner.field_width) == (preset != "aapm")


def test_every_command_warns_of_corners_that_go_unmeasured(ctcli):
    np.save(
        "full.npy", np.pad(np.zeros((1, 30, 30)), ((0, 0), (1, 1), (1, 1)), constant_values=-1000)
    )
    for command in (
        "evaluate full.npy --model fbp",
        "noise-sweep full.npy --model fbp --photons 1e5",
        "train full.npy --model learn --steps 1 --out run --force",
    ):
        assert "the detector sees" in ctcli(command, "--geometry aapm --views 8").err
        assert "the detector sees" not in ctcli(command, "--geometry admm --views 8").err


@pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")
def test_the_aapm_challenges_files_train_and_score(ctcli):
    Path("aapm").mkdir()
    mu = np.stack([to_attenuation(head) for head in (phantom.head(64), phantom.head(64).T)])
    g = Geometry.load("aapm")
    A = Projector(g.replace(image_size=64, pixel_size=g.field_width / 64))
    for name, array in (("Phantom", 10 * mu), ("Sinogram", A(mu)), ("FBP128", 10 * A.fbp(A(mu)))):
        with gzip.open(f"aapm/{name}_batch1.npy.gz", "wb") as file:
            np.save(file, array)
    flags = "aapm --geometry aapm --input-units mu"
    result = ctcli("evaluate", flags, "--model fbp --json")
    assert result.json()[0]["slices"] == 2
    assert "skipped FBP128_batch1.npy.gz, Sinogram_batch1.npy.gz" in result.err
    result = ctcli("evaluate", flags, "--sinograms aapm --model cgls --views 16,128 --json")
    few, whole = result.json()
    assert "per cm" in result.err
    assert (whole["protocol"], whole["rmse_hu"] < 20 < few["rmse_hu"]) == ("measured", True)
    ctcli("train", flags, "--sinograms aapm --model learn --views 16 --steps 2 --out run")
    assert checkpoint.load(Path("run"))[0].progress.curve[-1].loss < -3
    assert "--sinograms" in ctcli.refuses("train", flags, "--out run --resume")
    np.save("turned.npy", A(mu)[::-1])
    assert "order" in ctcli.refuses("evaluate", flags, "--sinograms turned.npy --model fbp")
