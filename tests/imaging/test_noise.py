import numpy as np
import pytest
import torch

from ctcli.imaging.noise import Noise, ray_variance
from tests.support import ELLIPSES, analytic, small

CLEAN = analytic(ELLIPSES, small(detector_count=736, detector_spacing=0.9))[None]


@pytest.mark.parametrize(("photons", "electronic"), [(1e5, 0), (5e3, 200)])
def test_noise_has_the_variance_that_theory_gives(photons, electronic):
    noise, counts = Noise(photons=photons, electronic_noise=electronic), photons * np.exp(-2)
    noisy = noise.add(np.full((1, 200, 500), 2, np.float32), np.random.default_rng(0))
    assert noisy.var() == pytest.approx((counts + electronic) / counts**2, rel=0.03)
    assert ray_variance(torch.tensor(noisy), noise).mean().item() == pytest.approx(
        noisy.var(), rel=0.03
    )


def test_a_ray_with_no_photons_stays_finite():
    assert np.isfinite(
        Noise(photons=10, electronic_noise=10).add(
            np.full((9, 9), 40, np.float32), np.random.default_rng(0)
        )
    ).all()


@pytest.mark.parametrize("photons", [1e4, 1e5, 1e6])
@pytest.mark.parametrize("blanked", [False, True])
def test_the_dose_is_estimated_even_where_a_scanner_blanks_its_air(photons, blanked):
    noise = Noise(photons=photons)
    noisy = torch.tensor(noise.add(CLEAN.numpy(), np.random.default_rng(1))) * (
        (CLEAN > 0) | (not blanked)
    )
    assert ray_variance(noisy, None).mean().item() == pytest.approx(
        ray_variance(noisy, noise).mean().item(), rel=0.5 if blanked else 0.3
    )


def test_white_noise_is_estimated_at_any_scale():
    noisy = 50 * CLEAN + 0.5 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
    assert ray_variance(noisy, None).mean().item() == pytest.approx(0.25, rel=0.3)


def test_a_clean_sinogram_has_no_noise():
    assert ray_variance(CLEAN, None).max() < 1e-9
