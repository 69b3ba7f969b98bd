"""anyview's network for volumes: its data step, its coarse level and what it is told."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import ctcli
from ctcli import Geometry, Projector
from ctcli.models.anyview import stages, volumes
from ctcli.models.anyview.network import AnyView
from ctcli.models.problem import Problem
from ctcli.models.weighted_step import weighted_step
from ctcli.models.weights import files, shipped
from tests.cone import BODIES, cone, measured, solid
from tests.models.test_anyview_parts import cone_problem
from tests.models.test_networks import wake
from tests.orbits import exact
from tests.support import distance

pytestmark = pytest.mark.filterwarnings("ignore::ctcli.base.errors.CtWarning")

ORBITS = {
    "circle": {},
    "odd sizes": {"image_size": (45, 51), "slice_count": 37, "detector_rows": 51},
    "thick slices": {"slice_count": 16, "slice_spacing": 5},
    "helix": {"feed": 30, "arc": 1080, "views": 48, "detector_rows": 16, "detector": "curved"},
    "laminography": {"axis_tilt": 25},
    "shifts": {"shifts": np.random.default_rng(0).normal(0, 1.5, (24, 2))},
}


@pytest.fixture
def network():
    torch.manual_seed(0)
    return wake(AnyView(stages.Config(channels=(16, 16), fine_stages=2, coarse_stages=2)))


def test_the_weighted_step_and_its_gradients_are_those_of_the_dense_matrices():
    torch.manual_seed(0)
    keys = {"image_size": 8, "pixel_size": 10, "slice_count": 4, "detector_spacing": 24}
    A = Projector(cone(views=5, detector_count=10, detector_rows=4, **keys))
    y = A(torch.rand(1, 4, 8, 8))
    problem = Problem.of(A, y, torch.zeros_like(y))
    matrix = problem.A(torch.eye(256).view(-1, 1, 4, 8, 8)).flatten(1).T.double()
    given = (
        torch.randn_like(problem.y),
        torch.randn(1, 1, 4, 8, 8).exp(),
        1 + torch.rand_like(problem.y),
    )
    given, probe = [v.requires_grad_() for v in given], torch.randn(256)

    step = weighted_step(problem, *given, torch.zeros(1), 60).flatten()
    residual, weights, damping = (v.flatten().double() for v in given)
    system = matrix * weights @ matrix.T + damping.diag()
    dense = weights * (matrix.T @ torch.linalg.solve(system, residual))
    assert distance(step.detach(), dense.detach()) < 5e-3
    gradients = (torch.autograd.grad((v * probe).sum(), given) for v in (step, dense))
    meets = problem.ray_lengths() > 0  # the solver leaves out the other rays
    for ours, theirs, counted in zip(*gradients, (meets, 1, meets), strict=True):
        assert distance(ours * counted, theirs * counted) < 1e-2


@pytest.mark.parametrize("orbit", ORBITS)
def test_the_step_nears_the_data_with_weights_that_jump_at_the_objects_edge(orbit):
    g = cone(**ORBITS[orbit])
    y = Projector(g)(solid(BODIES, g))[None]
    problem = Problem.of(Projector(g), y, torch.zeros_like(y))
    weights = torch.where(solid(BODIES, g) > 0, 50.0, 0.02)[None, None]
    step = weighted_step(problem, problem.y, weights, torch.ones_like(problem.y), torch.zeros(1), 5)
    assert distance(problem.A(step), problem.y) < 0.3


@pytest.mark.parametrize("orbit", ORBITS)
def test_the_coarse_operator_projects_the_object_onto_the_binned_data(orbit):
    g = cone(**ORBITS[orbit])
    y = exact(BODIES, g)[None]
    coarse = Problem.of(Projector(g), y, torch.ones_like(y)).coarsened()
    image = solid(BODIES, coarse.projector.geometry)[None, None] / coarse.scale
    assert image.numel() < 0.3 * np.prod(g.image_shape)
    assert distance(coarse.A(image), coarse.y) < 0.05


@pytest.mark.parametrize("pixels", [1, 3 * 48**2, 2**18])
@pytest.mark.usefixtures("float32")
def test_working_in_place_on_a_few_slices_gives_the_image_that_is_trained(
    network, monkeypatch, pixels
):
    g = cone(views=8, slice_count=20, image_size=(40, 56))
    y = exact(BODIES, g)[None]
    problem = Problem.of(Projector(g), y, torch.zeros_like(y))
    trained = network(problem).detach()
    monkeypatch.setattr(stages, "_PIXELS_AT_ONCE", pixels)
    with torch.no_grad():
        assert distance(network(problem), trained) < 2e-3


@pytest.mark.usefixtures("float32")
@torch.no_grad()
def test_volumes_in_a_batch_are_independent(network):
    both = cone_problem(systems=2)
    assert distance(network(both)[1:], network(both.slice(1))) < 2e-3


def test_it_trains_in_bfloat16_and_runs_on_another_device(monkeypatch):
    network, images = files.load(shipped.verified_path("anyview")).network, []
    A = Projector(cone(views=8, slice_count=6, detector_rows=8))
    y = A(solid(BODIES, A.geometry))[None]
    for reduced in (False, True):
        monkeypatch.setattr("ctcli.base.runtime.has_bfloat16", lambda kind, has=reduced: has)
        images.append(network(Problem.of(A, y, torch.full_like(y, 1e-4))))
        images[-1].sum().backward()
    assert 0 < distance(*(image.detach() for image in images)) < 0.01
    assert all(p.grad.isfinite().all() for p in network.for_volumes.parameters())
    monkeypatch.undo()
    assert network.to("meta")(cone_problem("meta")).device.type == "meta"


def test_weights_in_proportion_to_the_squared_errors_have_the_least_loss():
    target, error = torch.zeros(1000), torch.linspace(0.1, 3, 1000)

    def loss(power):
        weights = error**power / (error**power).log().mean().exp()
        return volumes.loss_of_weights({"x": error, "weights": weights}, target)

    assert loss(2) < min(loss(1), loss(3))


@pytest.mark.parametrize(
    ("keys", "directions"),
    [
        ({"arc": 180, "views": 20}, 20),
        ({"arc": 360, "views": 20}, 10),
        ({"arc": 360, "views": 21}, 21),
    ],
)
def test_opposite_parallel_views_count_as_one_direction(keys, directions):
    sampling = Projector(Geometry.load("parallel", **keys)).sampling
    assert sampling.effective_directions == pytest.approx(directions)


def test_opposite_views_count_for_less_the_narrower_the_fan_is():
    narrow, wide = (
        Projector(Geometry.load(name, views=16)).sampling for name in ("admm", "clinical")
    )
    assert 8 < narrow.effective_directions < 10 < 13 < wide.effective_directions < 16


def test_no_flag_changes_how_a_real_detectors_volume_is_solved(monkeypatch):
    g, told, describe = cone(detector_count=96, views=32), [], volumes._describe
    clean = measured(g=g, photons=1e12)
    grain = np.random.default_rng(0).normal(size=clean.shape) * np.sqrt(np.exp(clean) / 2e4)
    y = clean + ndimage.gaussian_filter1d(grain, 0.7).astype(np.float32)
    monkeypatch.setattr(
        volumes, "_describe", lambda *given: told.append(describe(*given)) or told[-1]
    )
    images, conditions = [], []
    for solve in (
        lambda: ctcli.solve(y, geometry=g, units="mu").image,
        lambda: ctcli.solve(y, geometry=g, units="mu", photons=2e4).image,
        lambda: ctcli.reconstruct(y, g, units="mu").numpy(),
    ):
        images.append(solve())
        conditions.append(told[-1][0])
    for image, condition in zip(images[1:], conditions[1:], strict=True):
        assert condition[7] == conditions[0][7] > 1  # the logarithm of the noise's blur
        assert torch.allclose(condition, conditions[0], atol=0.2)
        assert distance(image, images[0]) < 0.02


def test_far_more_views_than_it_learned_from_give_a_better_volume():
    errors = []
    for views in (24, 300):
        g = cone(views=views)
        image = ctcli.solve(measured(BODIES, g), geometry=g, units="mu").image
        errors.append(distance(image, solid(BODIES, g)))
    assert errors[1] < errors[0]
