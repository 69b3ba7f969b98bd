import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctcli import Geometry, Projector
from ctcli.base.errors import InputError
from ctcli.projector import selection
from tests.cone import BODIES, cone, solid
from tests.orbits import exact, free, helix, matrices_of, parallel, random_vectors
from tests.support import distance

GRID = {"image_size": 96, "pixel_size": 1, "slice_count": 80}
FINE = GRID | {"views": 7, "row_spacing": 2, "detector_rows": 100}
SHIFTS = np.random.default_rng(0).normal(0, 3, (7, 2))
SPOTS = [[0.5, 0, 0], [0.5, -2, 9]]
WATER = [(0.02, (42, 42, 3000), (0, 0, 0))]


@pytest.mark.parametrize(
    "g",
    [
        helix(**FINE | {"detector_rows": 36}),
        helix(**FINE | {"detector_rows": 36}, detector="flat", arc=-700, spot_shifts=SPOTS),
        helix(**FINE | {"detector_rows": 36}, detector_offset=3.3, spot_shifts=SPOTS),
        cone(**FINE, axis_tilt=30),
        cone(**FINE, axis_tilt=-50, detector="curved", detector_tilt=5, detector_offset=4),
        cone(**FINE, detector_slant=8, shifts=SHIFTS),
        cone(**FINE, detector_tilt=3, shifts=SHIFTS, detector_count=120, detector_spacing=2.4),
        parallel(
            **FINE | {"row_spacing": 1}, shifts=SHIFTS, detector_count=110, detector_spacing=1.1
        ),
        parallel(**FINE | {"row_spacing": 1.3}, axis_tilt=35),
    ],
    ids=["helix", "flat", "flying", "leaning", "curved", "slanted", "shaken", "parallel", "plate"],
)
def test_keys_give_the_chords_through_ellipsoids(g):
    assert distance(Projector(g)(solid(BODIES, g, 3)), exact(BODIES, g)) < 0.015


@pytest.mark.parametrize("key", ["vectors", "matrices"])
@pytest.mark.parametrize(
    "how", [{}, {"near": (85, 90), "spacing": 6}, {"parallel": True, "spacing": 1.5}], ids=str
)
def test_random_views_give_the_chords_through_ellipsoids(key, how):
    given = vectors = random_vectors(9, **how)
    if key == "matrices" and how.get("parallel"):
        steps = np.linalg.inv(vectors.reshape(-1, 4, 3)[:, [2, 3, 0]].transpose(0, 2, 1))[:, :2]
        given = np.zeros((9, 3, 4))
        given[:, :2, :3], given[:, 2, 3] = steps, 1
        given[:, :2, 3] = [35.5, 25.5] - np.einsum("vij,vj->vi", steps, vectors[:, 3:6])
    elif key == "matrices":
        given = matrices_of(vectors, 52, 72)
    g = free(given, key, beam="parallel" if how.get("parallel") else "cone", **GRID)
    assert distance(Projector(g)(solid(BODIES, g, 3)), exact(BODIES, g, vectors)) < 0.015


def c_arm(data, every, factor, **grid):
    """The C-arm's geometry on a binned detector, and its vectors from the matrices alone."""
    matrices = np.loadtxt(data / "formats/c-arm-matrices.txt").reshape(-1, 3, 4)[::every]
    g = free(matrices, "matrices", detector_count=620, detector_rows=480, **grid)
    inverse = np.linalg.inv(matrices[..., :3])
    source = -(inverse @ matrices[..., 3:])[..., 0]
    steps = factor * inverse[..., 0], factor * inverse[..., 1]
    vectors = np.hstack([source, source + inverse @ [309.5, 239.5, 1], *steps])
    return g.with_parts(g.detector_array.binned(factor)), vectors


def test_a_c_arms_matrices_give_the_chords_and_water(data):
    g, vectors = c_arm(data, 31, 4, **GRID)
    assert distance(Projector(g)(solid(BODIES, g, 3)), exact(BODIES, g, vectors)) < 0.015
    g, vectors = c_arm(data, 2, 5)
    assert_water(Projector(g).fbp(exact(WATER, g, vectors), "hann"))


def assert_water(image):
    radius = np.hypot(*np.indices((48, 48)) - 23.5)
    for region in (radius < 5, abs(radius - 15) < 2):
        assert (5e4 * image[:, region].mean(1) - 1000).abs().max() < 8


@st.composite
def orbits(draw):
    numbers, counts = (lambda a, b: draw(st.floats(a, b))), (lambda a, b: draw(st.integers(a, b)))
    views, seed = counts(1, 5), counts(0, 99)
    keys = {
        "image_size": (counts(1, 70), counts(1, 30)),
        "pixel_size": (numbers(0.3, 1.5), numbers(0.5, 3)),
        "slice_count": counts(1, 40),
        "slice_spacing": numbers(0.2, 3),
        "detector_count": counts(9, 50),
        "detector_rows": counts(1, 40),
    }
    kind = draw(st.sampled_from(["vectors", "parallel", "helix", "leaning", "shaken"]))
    if kind in ("vectors", "parallel"):
        vectors = random_vectors(views, seed, (110, 300), numbers(0.5, 9), kind == "parallel")
        return free(vectors, beam="parallel" if kind == "parallel" else "cone", **keys)
    keys |= {"views": views, "start_angle": draw(st.sampled_from([0, 45, 17.3]))}
    keys |= {"detector": draw(st.sampled_from(["flat", "curved"])), "row_offset": numbers(-5, 5)}
    own = {
        "helix": {"feed": numbers(5, 90), "arc": 900, "spot_shifts": SPOTS[: min(views, 2)]},
        "leaning": {"axis_tilt": numbers(-80, 80), "detector_slant": numbers(-20, 20)},
        "shaken": {"shifts": SHIFTS[:views], "detector_tilt": draw(st.sampled_from([0, 7]))},
    }
    return cone(**keys | own[kind], row_spacing=numbers(0.5, 6))


def dot(a, b):
    return float((a.detach().double() * b).sum())


@given(orbits())
def test_any_orbit_has_its_transpose_and_the_two_backends_agree(g):
    random = torch.Generator().manual_seed(0)
    x, y = (torch.rand(shape, generator=random) for shape in (g.image_shape, g.data_shape))
    A, other = Projector(g), Projector(g, "torch")
    assert dot(A(x), y) == pytest.approx(dot(x, A.T(y)), rel=1e-4, abs=1e-4)
    for ours, theirs in ((A(x), other(x)), (A.T(y), other.T(y))):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm() + 1e-4


@pytest.mark.parametrize("kernel", ["upright", "helix", "free"])
def test_the_torch_backend_passes_the_check_that_a_gpu_gets(kernel):
    assert selection.self_check("torch", torch.device("cpu"), kernel) is None


def test_auto_takes_torch_where_triton_has_no_kernel_or_fails_on_the_cone(monkeypatch):
    monkeypatch.setattr(selection, "unavailable", lambda *_: None)
    fails = lambda name, _, kernel: "wrong" if (name, kernel) == ("triton", "circle") else None  # noqa: E731
    monkeypatch.setattr(selection, "self_check", fails)
    assert selection.choose("auto", torch.device("cuda", 4), "free").__name__ == "TorchFree"
    with pytest.warns(UserWarning, match="wrong"):
        assert selection.choose("auto", torch.device("cuda", 4), "circle").__name__ == "TorchCone"
    with pytest.raises(InputError, match="no kernel for this orbit"):
        Projector(cone(axis_tilt=9), "triton")(torch.zeros(40, 48, 48))


@pytest.mark.parametrize("key", ["vectors", "matrices"])
@pytest.mark.parametrize(
    "g",
    [
        cone(),
        cone(detector_offset=3.2, row_offset=-2.5, detector_tilt=2, arc=-220),
        helix(detector="flat"),
    ],
    ids=["plain", "offset", "helix"],
)
def test_an_orbit_by_its_numbers_is_the_same_as_by_its_keys(g, key):
    numbers = g.view_vectors().round(6)
    numbers = numbers if key == "vectors" else matrices_of(numbers, g.detector_rows, 72)
    other, x = free(numbers, key, detector_rows=g.detector_rows), solid(BODIES, g)
    y = Projector(g)(x)
    assert other.is_circle == g.is_circle
    assert distance(Projector(other)(x), y) < 1e-3
    assert distance(Projector(other).fbp(y), Projector(g).fbp(y)) < 1e-3


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_frames_on_their_side_and_an_orbit_about_another_axis_give_the_same_fdk(axis):
    vectors = np.roll(cone(views=120, detector_offset=2).view_vectors().reshape(-1, 4, 3), axis, 2)
    vectors = vectors[:, [0, 1, 3, 2]] * np.reshape([1, 1, -1, 1], (4, 1))
    g = free(vectors, detector_count=52, detector_rows=72, slice_count=50, slice_offset=1)
    truth = torch.nn.functional.pad(solid(BODIES, g.replace(slice_count=48)), (0, 0, 0, 0, 2, 0))
    assert distance(Projector(g).fbp(exact(BODIES, g, vectors)), truth) < 0.07


@pytest.mark.parametrize(
    "g",
    [
        helix(0.6, 90, 8),
        helix(1, 90, 5),
        helix(1.4, 90, 4),
        helix(1, 90, 5, detector="flat", arc=-1800, spot_shifts=SPOTS, detector_offset=1.25),
        helix(1, 90, 5, detector="flat", detector_tilt=2),
        helix(0.6, 90, 8, detector_count=44, detector_offset=-14.2),
        cone(
            detector_rows=12,
            angles=np.tile(np.arange(90) * 4, 5),
            heights=np.repeat(np.arange(-2, 3) * 18, 90),
        ),
        cone(views=120, detector="curved"),
        cone(views=144, arc=1079.9999),
        cone(views=120, shifts=np.random.default_rng(0).normal(0, 2, (120, 2)), detector_tilt=3),
        cone(views=120, detector_slant=5),
        parallel(views=90),
    ],
    ids=[
        *[
            "0.6",
            "1",
            "1.4",
            "flying",
            "tilted",
            "offset",
            "steps",
            "curved",
            "thrice",
            "shaken",
            "slanted",
            "parallel",
        ]
    ],
)
def test_fbp_gives_water_with_no_bands_and_puts_things_where_they_are(g, monkeypatch):
    monkeypatch.setattr("ctcli.projector.helix.weighted_fbp.HELD_RAYS", 2**17)
    A, y = Projector(g), exact(BODIES, g).requires_grad_()
    assert_water(A.fbp(exact(WATER, g), "hann")[slice(None) if g.is_helix else slice(14, 26)])
    image = A.fbp(y)
    assert distance(image.detach(), solid(BODIES, g)) < 0.09
    (pulled,) = torch.autograd.grad(image, y, image.detach())
    assert dot(image, image.detach()) == pytest.approx(dot(pulled, y.detach()), rel=1e-4)


def test_laminographys_fbp_gives_a_long_rod_which_has_no_edge_in_its_missing_cone():
    g = cone(views=120, axis_tilt=20)
    assert_water(Projector(g).fbp(exact(WATER, g), "hann")[16:24])


def test_fbp_refuses_views_that_go_around_no_axis():
    with pytest.raises(InputError, match="around one axis"):
        Projector(free(random_vectors(30))).fbp(torch.zeros(52, 30, 72))


def test_a_parallel_volume_is_its_stack_of_slices():
    g = parallel(detector_rows=40, detector_offset=1.3)
    x = solid(BODIES, g)
    assert distance(Projector(g)(x), Projector(g.as_fan())(x)) < 1e-4


def test_an_operator_with_some_rays_is_still_its_transposes_transpose():
    g, random = helix(), torch.Generator().manual_seed(0)
    rays = np.random.default_rng(0).random((12, 96)) < 0.5
    A, x = Projector(g).with_rays(rays), torch.rand(g.image_shape, generator=random)
    y = torch.rand(g.data_shape, generator=random)
    assert torch.equal(A(x), Projector(g)(x) * torch.from_numpy(rays)[..., None])
    assert torch.allclose(A.subset([50, 3])(x), A(x)[:, [50, 3]], atol=1e-3)
    assert dot(A(x), y) == pytest.approx(dot(x, A.T(y)), rel=1e-5)


def test_a_voxel_of_a_helix_is_sampled_by_the_views_that_see_it():
    sampling = Projector(Geometry.load("helical", views=32, slice_count=400)).sampling
    assert (sampling.views in (32, 33), sampling.arc) == (True, 360)
