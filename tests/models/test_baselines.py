"""The baselines that are written as a user's own module is."""

from pathlib import Path

import numpy as np
import pytest
import torch

from ctcli import Projector
from ctcli.imaging.similarity import ms_ssim
from ctcli.models import registry
from ctcli.models.baselines.fista_net import FistaNet
from ctcli.models.baselines.hdnet import HdNet
from ctcli.models.problem import Problem
from tests.models.test_networks import TINY, build, wake
from tests.support import ELLIPSES, distance, draw

BASELINES = [name for name, e in registry.MODELS.items() if e.home.startswith("baselines.")]
A, IMAGE = Projector(TINY), draw(ELLIPSES, TINY)[None]


@pytest.mark.parametrize("model", BASELINES)
def test_the_image_follows_the_attenuations_scale_and_not_the_other_slices(model, float32):
    module, y = wake(build(model, "compact")).stored.eval(), A(IMAGE)
    with torch.no_grad():
        alone, both = module(A, y), module(A, torch.cat([y / 8, y.flip(-1)]))
    assert distance(both[:1], alone / 8) < 0.01
    assert distance(alone, A.fbp(y)) > 1e-4


@pytest.mark.parametrize("model", BASELINES)
def test_the_compact_weights_are_under_two_megabytes(model):
    assert sum(t.nbytes for t in build(model, "compact").state_dict().values()) < 1.95e6


def test_a_baseline_trains_by_its_class_as_a_users_module_does(ctcli, scan):
    Path("narrow.yaml").write_text("network: {filters: 4, kernel: 3}")
    own = "ctcli.models.baselines.red_cnn:RedCnn"
    flags = f"--geometry small.yaml --model {own} --config narrow.yaml"
    ctcli(f"train images.npy {flags} --steps 2 --out a")
    ctcli(f"reconstruct scan.npy out.npy --model {own} --weights a")
    assert np.load("out.npy").shape == scan.shape


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ("red-cnn", "{kernel: 4}", "should be odd"),
        ("red-cnn", "{filter: 4}", "Did you mean 'filters'"),
        ("swinir", "{embedding: 33}", "must divide"),
        ("uformer", "{layers: [1, 1]}", "one entry for each"),
    ],
)
def test_a_wrong_key_is_named_before_the_run(ctcli, scan, model, keys, message):
    Path("a.yaml").write_text(f"network: {keys}")
    assert message in ctcli.refuses(f"train images.npy --model {model} --config a.yaml --out run")


def test_ms_ssim_is_that_of_piq(piq):
    torch.manual_seed(0)
    a = torch.nn.functional.interpolate(torch.rand(2, 1, 24, 24), (192, 208), mode="bilinear")
    b = (0.9 * a + 0.05 * torch.randn_like(a)).clamp(0, 1)
    assert float(ms_ssim(a, b, 1)) == pytest.approx(float(piq.multi_scale_ssim(a, b)), abs=1e-4)


def test_an_untrained_fista_net_is_projected_gradient_descent_with_its_published_schedule():
    def softplus(value):
        return float(np.log1p(np.exp(value)))

    net, y = FistaNet(stages=4, data_iterations=0).requires_grad_(False), A(IMAGE)
    problem = Problem.of(A, y, torch.zeros_like(y))
    x = ahead = problem.fbp(problem.y)
    for k in range(4):
        following = (ahead + softplus(0.1 - 0.2 * k) * net.descent(problem, ahead, 0)).relu()
        momentum = (softplus(0.5 * k) - softplus(0)) / softplus(0.5 * k)
        x, ahead = following, following + momentum * (following - x)
    assert distance(net(A, y), problem.attenuation(x)) < 1e-5


@pytest.mark.parametrize("joint", [False, True])
def test_hdnets_first_network_learns_from_the_image_only_if_they_are_joint(joint, float32):
    net, gradients = wake(HdNet((8,), (8,), 2, joint=joint)), []
    for _ in range(2):
        net.zero_grad()
        net.training_loss(A, A(IMAGE), IMAGE).backward()
        gradients.append(net.sinogram.head.weight.grad.clone())
        torch.nn.init.normal_(net.image.tail.weight)
    assert torch.allclose(*gradients) != joint
