import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import ctcli
from ctcli import Projector
from ctcli.imaging.noise import Noise
from ctcli.models import registry
from ctcli.models.classical.differences import Denoiser
from ctcli.models.norms import largest_eigenvalue
from ctcli.models.problem import Problem
from ctcli.models.weights import shipped
from tests.support import ELLIPSES, analytic, distance, draw, psnr, small

USABLE = [
    name
    for name, entry in registry.MODELS.items()
    if not entry.learned or name in shipped.entries()
]
pytestmark = pytest.mark.filterwarnings("ignore:this scan is outside")


def solve(sinogram, geometry, model, **options):
    return ctcli.reconstruct(sinogram, geometry, model, units="mu", **options)


@pytest.fixture
def peer():
    pytest.importorskip("astra")
    from benchmarks.astra_peer import Astra

    return Astra


def test_sart_is_astras(peer):
    geometry = small(beam="parallel", views=24)
    sinogram, order = analytic(ELLIPSES, geometry), Projector(geometry).scattered_views()
    theirs = peer(geometry, "linear").solve(
        "SART",
        sinogram,
        3 * 24,
        MinConstraint=0,
        ProjectionOrder="custom",
        ProjectionOrderList=np.array(order),
    )
    assert distance(solve(sinogram, geometry, "sart", iterations=3), theirs) < 0.01


def test_cgls_is_astras(peer):
    geometry = small(beam="parallel", views=24)
    sinogram = analytic(ELLIPSES, geometry)
    assert (
        distance(
            solve(sinogram, geometry, "cgls", iterations=6),
            peer(geometry, "linear").solve("CGLS", sinogram, 6),
        )
        < 0.01
    )


def test_tv_beats_astras_sart_on_astras_strip_model(peer):
    geometry = small(detector="flat", views=16)
    truth = draw(ELLIPSES, geometry)
    sinogram = peer(geometry, "strip").project(truth.numpy())
    assert (
        psnr(solve(sinogram, geometry, "tv"), truth)
        > psnr(peer(geometry).solve("SART", sinogram, 20 * 16, MinConstraint=0), truth) + 1
    )


@pytest.mark.parametrize(
    ("model", "gain"),
    [("tv", 15), ("admm-tv", 12), ("art-tv", 12), ("sart", 8), ("cgls", 3), ("interp-fbp", 3)],
)
def test_each_method_beats_fbp_on_few_views(model, gain):
    geometry = small(views=20)
    truth, sinogram = draw(ELLIPSES, geometry), analytic(ELLIPSES, geometry)
    assert (
        psnr(solve(sinogram, geometry, model), truth)
        > psnr(solve(sinogram, geometry, "fbp"), truth) + gain
    )


@pytest.mark.parametrize("model", USABLE)
def test_soft_tissue_has_one_value_in_every_method_at_full_views(model):
    geometry = small(views=256)
    hu, fbp = (ctcli.reconstruct(analytic(ELLIPSES, geometry), geometry, m) for m in (model, "fbp"))
    assert float((hu - fbp)[82:94, 50:74].mean()) == pytest.approx(0, abs=5)


@pytest.mark.parametrize("model", USABLE)
def test_any_attenuation_works_and_air_stays_air(model):
    geometry = small(
        views=16, image_size=(40, 52), pixel_size=5, detector_count=70, detector_spacing=9
    )
    sinogram = Projector(geometry)(draw(ELLIPSES, geometry))
    images = solve(torch.stack([sinogram, sinogram / 1024, sinogram * 0]), geometry, model)
    assert distance(images[1] * 1024, images[0]) < 0.01
    assert images[2].abs().max() < 1e-9


@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_tvs_weight_follows_the_noise_untold(photons):
    geometry = small(views=48)
    truth = draw(ELLIPSES, geometry)
    sinogram = Noise(photons=photons).add(
        Projector(geometry)(truth).numpy(), np.random.default_rng(0)
    )
    untold = psnr(solve(sinogram, geometry, "tv"), truth)
    assert untold == pytest.approx(
        psnr(solve(sinogram, geometry, "tv", photons=photons), truth), abs=1
    )
    assert untold > psnr(solve(sinogram, geometry, "tv", photons=1e15), truth) + 1


@pytest.mark.parametrize(
    "changes",
    [
        {"arc": 100},
        {"angles": np.random.default_rng(0).uniform(0, 360, 30)},
        {"detector_count": 50, "detector_spacing": 13},
        {"detector_count": 600, "detector_spacing": 1.1},
    ],
)
def test_tv_converges_in_odd_scans(changes):
    geometry = small(**{"views": 30} | changes)
    A = Projector(geometry)
    sinogram = A(draw(ELLIPSES, geometry))
    assert distance(A(solve(sinogram, geometry, "tv")), sinogram) < 2e-3


def test_fbp_on_a_coarse_grid_does_not_alias_a_fine_detectors_noise():
    geometry = small(detector_count=768, detector_spacing=0.9, views=256)
    sinogram = torch.tensor(
        Noise(photons=1e4).add(analytic(ELLIPSES, geometry).numpy(), np.random.default_rng(0))
    )
    truth = draw(ELLIPSES, geometry)
    assert (
        psnr(solve(sinogram, geometry, "fbp"), truth)
        > psnr(Projector(geometry).fbp(sinogram), truth) + 6
    )


def test_the_proximal_step_is_scikit_images_on_either_path():
    v, weight = (
        1 + torch.rand(2, 1, 30, 41, generator=torch.Generator().manual_seed(0)),
        torch.full((2, 1, 1, 1), 0.1),
    )
    assert distance(Denoiser(v, 3)(v, weight), Denoiser(v, 3).with_tensors(v, weight)) < 1e-6
    theirs = denoise_tv_chambolle(v[1, 0].double().numpy(), 0.1, eps=0, max_num_iter=2000)
    assert distance(Denoiser(v, 1000)(v, weight)[1, 0], theirs) < 1e-3


def test_the_operator_norm_is_never_too_low():
    eigenvalues = torch.linspace(0, 3, 5000).view(1, 1, 50, 100)
    A = Projector(small(image_size=(50, 100)))
    problem = Problem.of(A, *torch.ones(2, 1, *A.range_shape))
    assert 3 <= largest_eigenvalue(lambda x: eigenvalues * x, problem) < 3.2
