"""Each update rule and loss beside its paper's equation, with a matrix as the projector."""

import numpy as np
import pytest
import torch
from torch import nn

from ctcli import Projector
from ctcli.models import data_step, registry
from ctcli.models.layers.descent import Descent
from ctcli.models.layers.window_attention import WindowAttention, linear_attention
from ctcli.models.problem import Problem
from ctcli.projector.interpolation import extend
from ctcli.training import config
from tests.support import distance, small

G = small(views=6, image_size=8, pixel_size=30, detector_count=14, detector_spacing=48)
RANDOM = np.random.default_rng(0)
TRUTH, X = (RANDOM.random(64) + 0.5 for _ in range(2))


def matrix(geometry):
    return Projector(geometry)(np.eye(64).reshape(64, 8, 8)).reshape(64, -1).T.astype(float) / 30


def image(vector):
    return torch.tensor(vector, dtype=torch.float32).view(1, 1, 8, 8)


def flat(tensor):
    return tensor.detach().double().numpy().ravel()


@pytest.fixture(scope="module")
def case():
    """The problem, its matrix, its data, and the matrix's squared norm with the code's margin."""
    A = matrix(G)
    y = torch.tensor(A @ TRUTH, dtype=torch.float32).view(1, 1, 6, 14)
    problem = Problem(Projector(G), y, torch.zeros_like(y), torch.ones(1, 1, 1, 1))
    return problem, A, A @ TRUTH, 1.05 * np.linalg.norm(A, 2) ** 2


class Formula(nn.Module):
    """Stands in for a network."""

    def __init__(self, function):
        super().__init__()
        self.forward = function


def build(model, source="paper", **changes):
    settings = config.load(model, source).network.model_copy(update=changes)
    torch.manual_seed(0)
    return registry.MODELS[model].load()(settings)


def test_the_plain_step_is_the_gradient_over_the_squared_norm(case):
    problem, A, y, norm = case
    assert distance(flat(Descent(1, 0)(problem, image(X), 0)), A.T @ (y - A @ X) / norm) < 1e-3


def test_the_filtered_step_solves_its_system(case):
    problem, A, y, _ = case
    damping = RANDOM.uniform(0.5, 2, 84)
    exact = A.T @ np.linalg.solve(A @ A.T + np.diag(damping), y - A @ X)
    step = data_step.correction(
        problem, image(X), torch.tensor(damping).float().view(1, 1, 6, 14), 60
    )
    assert distance(flat(step), exact) < 5e-3


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


@pytest.mark.parametrize("model", ["admm-svnet", "admm-transnet"])
def test_three_stages_of_admm_are_equation_9(case, model):
    problem, A, y, norm = case
    theta, eta, psi, phi, gamma = 0.3, 0.02, 0.4, 0.05, 0.2
    tiny = {"channels": (4,), "blocks": (1,), "heads": (1,)} if "trans" in model else {"phi": phi}
    network = build(model, stages=3, theta=theta, eta=eta, psi=psi, gamma=gamma, **tiny)
    network.transform = Formula(lambda seen: torch.sin(seen[:, :1] + 1.5))  # it is given 2 x - 1.5
    network.transpose = Formula(torch.tanh)
    x = flat(problem.fbp(problem.y)) if "trans" in model else np.zeros(64)
    z = beta = np.zeros(64)
    for _ in range(3):
        D, pull = np.sin(2 * x), 32 * eta * A.T @ (A @ x - y) / norm
        if "trans" in model:
            x, z = x - theta * np.tanh(D + beta - z) - pull, soft(D + beta, psi)
            beta = beta + gamma * (np.sin(2 * x) - z)
        else:
            z = z + psi * (D + beta - z) - phi * np.sign(z)
            beta = beta + gamma * (D - z)
            x = x - theta * np.tanh(D + beta - z) - pull
    assert distance(flat(network(problem)), x) < 1e-3


def test_a_stage_of_learn(case):
    problem, A, y, norm = case
    network = build("learn", stages=1)
    network.experts[0], network.steps.data = (
        Formula(lambda seen: seen[:, :1] ** 2),
        torch.tensor([0.7]),
    )
    expected = X - 0.7 * A.T @ (A @ X - y) / norm - 0.1 * (2 * X - 1.5) ** 2
    assert distance(flat(network.advance(problem, {"x": image(X)}, 0)["x"]), expected) < 1e-4


def test_a_stage_of_transitnet_is_equations_9_and_12(case):
    problem, A, y, norm = case
    network = build("transitnet", "compact", data_iterations=0)
    network.enhancer = Formula(lambda seen: seen[:, :1])
    network.maps[1] = Formula(lambda both: both[:, :1] - 1)
    network.scalars["local"].data[1], network.scalars["overall"].data = torch.tensor(
        [[3.0, 0.4], [2.0, 0.6]]
    )
    x = X + 0.1 * (2 * X - 1.5)
    d, W = A.T @ (y - A @ x) / norm, 1 / (1 + np.exp(1 - x))
    moved = flat(network.advance(problem, {"x": image(X)}, 1)["x"]) - x
    assert distance(moved, 2 * (3 * W * d + 0.4 * d) + 0.6 * d) < 2e-3


def test_mist_is_equations_7_to_10_and_its_loss_16(case):
    problem = case[0]
    network = build("mist", "compact", data_iterations=0)
    network.extension = Formula(lambda seen: 6 * seen[:, :1])  # it is given z / 8
    network.edges = network.refinement = Formula(lambda seen: seen[:, :1])
    network.data_residual = Formula(lambda half: 0.6 * half)
    network.image_residual = Formula(lambda seen: seen[:, -1:])
    dense = extend(problem.projector, 3, problem.y.device)
    B = matrix(dense.projector.geometry)

    def fbp(z):
        return dense.projector.fbp(30 * z.reshape(18, 14)).ravel()

    z1 = 1.75 * flat(dense.interpolate(problem.y))
    s1 = 1.2 * fbp(z1) - 0.15
    s3 = s1 + 2 * fbp(0.3 * (z1 - B @ s1))
    x = 1.2 * s3 - 0.15
    assert distance(flat(network(problem)), x) < 1e-4
    loss = np.mean((x - TRUTH) ** 2) + 0.1 * np.mean((z1 - B @ TRUTH) ** 2) / 64
    assert network.loss(problem, image(TRUTH), "whole").item() == pytest.approx(loss, rel=1e-4)


def test_ddptransformers_losses_are_the_mse_and_charbonniers(case):
    problem, network = case[0], build("ddptransformer").eval()
    first = flat(network.first_image(problem))
    errors = RANDOM.normal(0, 2e-3, 64)
    losses = [
        network.loss(problem, image(first + errors), phase).item()
        for phase in ("sinogram", "image")
    ]
    assert losses == pytest.approx(
        [np.mean(errors**2), np.mean(np.sqrt(errors**2 + 1e-6))], rel=1e-2
    )


def test_ddptransformer_interpolates_to_512_views_and_freezes_without_dropout(case):
    network, seen = build("ddptransformer").train(), []
    network.sinogram.register_forward_pre_hook(
        lambda part, given: seen.append((given[0].shape[2], part.training))
    )
    for views, phase in ((64, "sinogram"), (128, "image")):
        A = Projector(G.replace(views=views))
        network.loss(Problem.of(A, A(image(X)[0]), torch.zeros(1, views, 14)), image(X), phase)
    assert seen == [(512, True), (512, False)]
    assert network.image.head.weight.std().item() == pytest.approx(0.02, rel=0.1)
    training = config.load("ddptransformer", "paper").training
    assert [training.within_schedule(at) for at in (0.25, 0.5, 0.875)] == [0.5, 0, 0.75]


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_cyclic_shift_joins_opposite_corners(cyclic):
    x = torch.rand(1, 8, 8, 4, generator=torch.Generator().manual_seed(0), requires_grad=True)
    WindowAttention(4, 1, 4, shifted=True, cyclic=cyclic)(x)[0, 0, 0].sum().backward()
    reached = x.grad.abs().sum(-1)[0] > 0
    assert (bool(reached[7, 7]), int(reached.sum())) == ((True, 16) if cyclic else (False, 4))


def test_linear_attention_is_its_kernels_weighted_mean():
    q, k, v = RANDOM.normal(size=(3, 5, 4))
    weights = np.where(q > 0, q + 1, np.exp(q)) @ np.where(k > 0, k + 1, np.exp(k)).T
    result = linear_attention(*map(torch.from_numpy, (q, k, v)))
    assert distance(result, weights @ v / weights.sum(1, keepdims=True)) < 1e-5
