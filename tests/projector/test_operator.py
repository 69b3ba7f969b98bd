import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctcli import Geometry, Projector
from ctcli.base.errors import InputError
from ctcli.projector.cpu.symmetry import symmetries
from tests.cone import cone
from tests.support import ELLIPSES, analytic, distance, draw, small


@st.composite
def geometries(draw_):
    beam, detector = draw_(
        st.sampled_from([("parallel", "flat"), ("fan", "flat"), ("fan", "curved")])
    )
    side, count = st.sampled_from([1, 7, 16, 33, 48]), draw_(st.integers(8, 90))
    values = {
        "image_size": draw_(side | st.tuples(side, side)),
        "pixel_size": draw_(st.sampled_from([2.0, (1.5, 2.5)])),
        "detector_spacing": draw_(st.floats(1, 6)),
        "detector_offset": draw_(st.sampled_from([0, 0, 0.25, -3])),
        "views": draw_(st.sampled_from([1, 5, 6, 8, 12, 16])),
        "arc": draw_(st.sampled_from([360, 180, 720, -360, 211])),
        "start_angle": draw_(st.sampled_from([0, 0, 45, 13.7])),
        "angles": draw_(
            st.none()
            | st.none()
            | st.lists(st.floats(-400, 400) | st.sampled_from([0, 90, 360]), min_size=1, max_size=9)
        ),
    }
    return Geometry.load(beam=beam, detector=detector, detector_count=count, **values)


def uniform(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize(
    "geometry",
    [
        small(beam="parallel"),
        small(detector="flat"),
        small(detector="flat", detector_offset=7.3, image_size=(100, 128), start_angle=11),
    ],
)
def test_sinograms_are_astras(geometry):
    pytest.importorskip("astra")
    from benchmarks.astra_peer import Astra

    image = draw(ELLIPSES, geometry)
    assert distance(Projector(geometry)(image), Astra(geometry).project(image.numpy())) < 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"detector_offset": -20.25},
        {"angles": [3, 200, 77.7, 91]},
        {"image_size": (160, 256), "pixel_size": (1.3, 1.0)},
    ],
)
def test_a_curved_fan_gives_the_analytic_chords(changes):
    geometry = small(**{"image_size": 256, "pixel_size": 1.0} | changes)
    assert (
        distance(Projector(geometry)(draw(ELLIPSES, geometry)), analytic(ELLIPSES, geometry)) < 0.01
    )


@given(geometries(), st.sampled_from([1, 2, 3, 8, 21]))
def test_the_transpose_is_exact(geometry, slices):
    A, x, y = (
        Projector(geometry),
        uniform(slices, *geometry.image_size),
        uniform(slices, *geometry.sinogram_shape),
    )
    assert float((A(x).double() * y).sum()) == pytest.approx(
        float((x.double() * A.T(y)).sum()), rel=1e-5
    )


@given(geometries(), st.sampled_from([1, 2, 11]))
def test_lanes_and_symmetries_give_what_plain_tensors_give(geometry, slices):
    x, y = uniform(slices, *geometry.image_size), uniform(slices, *geometry.sinogram_shape)

    def results(A):
        given_ = y.clone().requires_grad_()
        image = A.fbp(given_)
        return A(x), A.T(y), image.detach(), torch.autograd.grad(image, given_, x)[0]

    for fast, plain in zip(
        results(Projector(geometry)), results(Projector(geometry, "torch")), strict=True
    ):
        assert (fast - plain).norm() <= 1e-4 * plain.norm() + 1e-6


def test_the_usual_scans_have_all_eight_symmetries():
    assert [len(symmetries(Geometry.load(name))) for name in ("clinical", "parallel", "mist")] == [
        8,
        8,
        1,
    ]


@pytest.mark.parametrize(
    ("geometry", "batch"),
    [(Geometry.load(), ()), (small(), (19,)), (cone(), ())],
    ids=["slice", "stack", "volume"],
)
def test_threads_do_not_change_the_result(geometry, batch):
    x, before, results = uniform(*batch, *geometry.image_shape), torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        A = Projector(geometry)
        results.append([A(x), A.T(A(x)), A.fbp(A(x))])
    torch.set_num_threads(before)
    assert all(distance(a, b) < 1e-4 for a, b in zip(*results, strict=True))


def test_each_map_is_the_others_gradient_to_second_order():
    A = Projector(small(views=8))
    x, v = uniform(2, 3, 128, 128).requires_grad_(), uniform(2, 3, 128, 128) - 0.5
    (first,) = torch.autograd.grad(A(x).square().sum() / 2, x, create_graph=True)
    assert distance(first.detach(), A.T(A(x)).detach()) < 1e-6
    assert distance(torch.autograd.grad(first, x, v)[0], A.T(A(v))) < 1e-5


def test_a_result_can_be_changed_in_place_under_autograd():
    A, x = Projector(small(views=4)), uniform(128, 128).requires_grad_()
    A(x).mul_(2).sum().backward()
    assert distance(x.grad, 2 * A.T(torch.ones(4, 192))) < 1e-6


def test_strides_and_dtypes_are_taken_as_they_come():
    A, x = Projector(small(views=4)), uniform(128, 128)
    assert A(x.double()).dtype == torch.float64
    assert np.allclose(A(x.T), A(x.T.contiguous()))


def test_a_wrong_shape_gets_both_shapes():
    with pytest.raises(InputError, match=r"\(128, 128\).*\(3, 64, 64\)"):
        Projector(small())(torch.zeros(3, 64, 64))
