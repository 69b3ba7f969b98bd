import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctcli import Projector
from ctcli.base.errors import InputError
from ctcli.projector.cone import slabs
from tests.cone import BODIES, chords, cone, solid
from tests.support import distance

FINE = {
    "image_size": 96,
    "pixel_size": 1,
    "slice_count": 80,
    "views": 5,
    "row_spacing": 2.5,
    "detector_rows": 80,
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"detector_offset": 6.3, "row_offset": -4.6, "start_angle": 11},
        {
            "detector_tilt": 4,
            "detector_offset": -3.2,
            "row_offset": 2.5,
            "detector_spacing": 2.4,
            "detector_count": 110,
        },
        {
            "pixel_size": (0.8, 1.1),
            "image_size": (101, 90),
            "slice_spacing": 0.6,
            "slice_count": 121,
        },
        {"row_spacing": 1.1, "detector_rows": 150, "angles": [3, 45, 200.5, -60]},
    ],
)
def test_projections_are_the_chords_through_ellipsoids(changes):
    g = cone(**FINE | changes)
    assert distance(Projector(g)(solid(BODIES, g, 2)), chords(BODIES, g)) < 0.015


@st.composite
def geometries(draw):
    numbers, counts = (lambda a, b: draw(st.floats(a, b))), (lambda a, b: draw(st.integers(a, b)))
    return cone(
        image_size=(counts(1, 140), counts(1, 30)),
        pixel_size=(numbers(0.3, 1.5), numbers(0.5, 3)),
        slice_count=counts(1, 70),
        slice_spacing=numbers(0.2, 5),
        detector_count=counts(9, 50),
        detector_rows=counts(1, 50),
        detector_spacing=numbers(0.5, 8),
        row_spacing=numbers(0.5, 8),
        detector_offset=numbers(-4, 4),
        row_offset=numbers(-8, 8),
        detector_tilt=draw(st.sampled_from([0, 0, -3, 10])),
        angles=draw(
            st.lists(st.sampled_from([0, 45, 90]) | st.floats(-400, 400), min_size=1, max_size=4)
        ),
    )


@given(geometries())
def test_each_map_has_its_transpose_and_the_two_backends_agree(g):
    random = torch.Generator().manual_seed(0)
    x, y = (torch.rand(shape, generator=random) for shape in (g.image_shape, g.data_shape))
    A, other = Projector(g), Projector(g, "torch")

    def dot(a, b):
        return float((a.detach().double() * b).sum())

    assert dot(A(x), y) == pytest.approx(dot(x, A.T(y)), rel=1e-4, abs=1e-4)
    image = A.fbp(y.requires_grad_())
    (pulled,) = torch.autograd.grad(image, y, image.detach())
    assert dot(image, image.detach()) == pytest.approx(dot(pulled, y.detach()), rel=1e-3)
    for ours, theirs in ((A(x), other(x)), (image, other.fbp(y))):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4


def test_the_orbits_row_is_the_flat_fan():
    g = cone(detector_rows=21, row_offset=3, detector_offset=1.7)
    image = solid(BODIES, g)[20]
    projections = Projector(g)(image.expand(2, 40, -1, -1))
    assert projections.shape == (2, 21, 24, 72)
    assert distance(projections[1, 13], Projector(g.as_fan())(image)) < 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"arc": 220},
        {"detector_count": 44, "detector_offset": -14.2},
        {"detector_tilt": 3, "row_offset": 2.4},
    ],
    ids=["full", "short", "offset", "tilted"],
)
def test_fdk_gives_water_near_the_orbits_plane(changes, monkeypatch):
    monkeypatch.setattr("ctcli.projector.cone.fdk.RAYS_AT_ONCE", 2**18)
    g = cone(views=180, **changes)
    hu = 5e4 * Projector(g).fbp(chords([(0.02, (42, 42, 300), (0, 0, 0))], g), "hann") - 1000
    radius, x = np.hypot(*np.indices((48, 48)) - 23.5), np.arange(48)
    for region in (
        radius < 5,
        (abs(radius - 14) < 2) & (x < 24),
        (abs(radius - 14) < 2) & (x >= 24),
    ):
        assert abs(hu[17:23, region].mean()) < 5


def test_fdk_puts_things_where_they_are():
    g = cone(views=120, row_offset=-3, detector_tilt=-3)
    assert distance(Projector(g).fbp(chords(BODIES, g)), solid(BODIES, g)) < 0.09


def test_a_slab_has_every_ray_that_meets_its_slices():
    g, some = cone(detector_tilt=2, row_offset=3), range(27, 34)
    volume = torch.zeros(g.image_shape)
    volume[27:34] = solid(BODIES, g)[27:34]
    rows, whole = slabs.rows_seeing(g, some), Projector(g)(volume)
    assert len(rows) < 35
    assert float(whole[rows].sum()) == pytest.approx(float(whole.sum()), rel=1e-5)
    assert distance(Projector(g.cropped(rows, some))(volume[27:34]), whole[rows]) < 0.01


def test_wrong_shapes_and_backends_are_named():
    with pytest.raises(InputError, match="detector rows, views, detector columns"):
        Projector(cone()).T(torch.zeros(24, 52, 72))
    with pytest.raises(InputError, match="no cone beam"):
        Projector(cone(), "torch-radon")(torch.zeros(40, 48, 48))
