import numpy as np
import pytest
import torch
from skimage.transform import iradon

from ctcli import Projector
from ctcli.base.errors import InputError
from ctcli.imaging.units import to_hu
from ctcli.projector.fbp import WINDOWS
from tests.support import ELLIPSES, WATER_DISC, analytic, distance, draw, small

SCATTERED = np.random.default_rng(0).uniform(0, 360, 720)
SCANS = {
    "full": {},
    "short": {"arc": 225, "start_angle": 50},
    "short, backwards": {"arc": -240, "start_angle": 300},
    "short with a small offset": {"arc": 230, "detector_offset": 2.25},
    "quarter offset": {"arc": 360, "detector_offset": 0.25},
    "wide offset": {"arc": 360, "detector_offset": 170},
    "wide offset, other side": {"arc": 360, "detector_offset": -165.5},
    "both 0 and 360": {"angles": np.linspace(0, 360, 121)},
    "two turns": {"arc": 720},
    "scattered": {"angles": SCATTERED},
    "bunched": {"angles": np.concatenate([np.arange(0, 90, 0.25), np.arange(90, 360, 1.5)])},
}


def scanner(kind, **changes):
    beam = (
        {"beam": "parallel", "detector_spacing": 1.0}
        if kind == "parallel"
        else {"detector": kind, "detector_spacing": 1.8}
    )
    return small(**{"views": 360, "detector_count": 384, **beam, **changes})


def mean_hu(image, x, y, radius=8):
    return float(to_hu(image)[draw([(1, radius, radius, x, y, 0)], small()) > 0.99].mean())


@pytest.mark.parametrize("kind", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("scan", SCANS)
def test_water_is_zero_at_the_centre_and_at_every_edge(kind, scan):
    geometry = scanner(kind, **SCANS[scan])
    image = Projector(geometry).fbp(analytic(WATER_DISC, geometry))
    places = [(0, 0), (85, 0), (-85, 0), (0, 85), (0, -85), (22, 0), (0, 45)]
    assert [mean_hu(image, *place) for place in places] == pytest.approx([0] * len(places), abs=5)


@pytest.mark.parametrize("kind", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("scan", SCANS)
def test_an_object_off_centre_comes_back(kind, scan):
    geometry = scanner(kind, **SCANS[scan])
    image, truth = Projector(geometry).fbp(analytic(ELLIPSES, geometry)), draw(ELLIPSES, geometry)
    for place in [(-35, 20), (40, -10), (0, -50), (60, 35)]:
        assert mean_hu(image, *place, 6) == pytest.approx(mean_hu(truth, *place, 6), abs=8)


def test_a_view_at_both_0_and_360_counts_once():
    once, twice = scanner("flat", views=36), scanner("flat", angles=np.linspace(0, 360, 37))
    assert distance(*(Projector(g).fbp(analytic(ELLIPSES, g)) for g in (once, twice))) < 1e-4


@pytest.mark.parametrize("name", WINDOWS)
def test_each_filter_is_scikit_images(name):
    geometry = small(beam="parallel", views=90, image_size=129, detector_count=129)
    sinogram = analytic(ELLIPSES, geometry) + 0.05 * torch.randn(
        90, 129, generator=torch.Generator().manual_seed(0)
    )
    theirs = iradon(sinogram.numpy().T, geometry.view_angles(), filter_name=name) / geometry.pixel
    assert (
        distance(Projector(geometry).fbp(sinogram, name)[24:-24, 24:-24], theirs[24:-24, 24:-24])
        < 2e-3
    )


def test_an_unknown_filter_gets_the_list():
    with pytest.raises(InputError, match="shepp-logan"):
        Projector(small()).fbp(torch.zeros(64, 192), "sharp")
