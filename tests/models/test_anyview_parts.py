"""The parts of anyview that configuration keys add."""

from dataclasses import replace

import pytest
import torch

from ctcli import Projector
from ctcli.models.anyview.network import AnyView
from ctcli.models.anyview.stages import Config
from ctcli.models.layers.res_unet import ResUNet
from ctcli.models.layers.stack_unet import StackUNet
from ctcli.models.problem import Hints, Problem
from tests.cone import BODIES, chords, cone
from tests.models.test_networks import example, wake
from tests.support import distance

SIZE = 1, 1, (8, 8, 8), (2, 2)
SMALL = {"channels": (16, 16), "stages": 2, "neighbours": 2, "robust": True}


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def streamed(unet, x, at_once):
    return torch.cat(list(unet.stream(unet.head(part) for part in x.split(at_once))))


def cone_problem(device="cpu", systems=1):
    g = cone(views=8, slice_count=6, detector_rows=8)
    y = torch.stack([chords(BODIES, g).roll(n, -1) for n in range(systems)]).to(device)
    return Problem.of(Projector(g), y, torch.zeros_like(y), Hints(scale=0.02))


@torch.no_grad()
def test_untrained_exchanges_change_nothing():
    plain, stack, x = wake(ResUNet(*SIZE)), StackUNet(*SIZE), torch.randn(5, 4, 8, 8)
    stack.load_state_dict(plain.state_dict(), strict=False)
    assert distance(streamed(stack, x, 2), plain.features(x)) < 1e-5


@pytest.mark.parametrize("at_once", [1, 2, 5])
@torch.no_grad()
def test_how_a_stack_is_cut_into_runs_has_no_effect(at_once):
    unet, x = wake(StackUNet(*SIZE)), torch.randn(13, 4, 8, 8)
    assert distance(streamed(unet, x, at_once), streamed(unet, x, 13)) < 1e-5


def test_a_slice_sees_one_further_with_each_block():
    unet, x = wake(StackUNet(*SIZE)), torch.randn(15, 4, 8, 8, requires_grad=True)
    streamed(unet, x, 2)[7].sum().backward()
    assert x.grad.flatten(1).any(1).nonzero().flatten().tolist() == list(range(7 - 5, 7 + 6))


def test_volumes_in_a_batch_are_independent(monkeypatch):
    monkeypatch.setenv("CTCLI_PRECISION", "float32")
    network, both = wake(AnyView(Config(**SMALL, volume_network=True))), cone_problem(systems=2)
    with torch.no_grad():
        assert distance(network(both)[1:], network(both.slice(1))) < 1e-3


def test_the_network_for_volumes_runs_in_bfloat16_and_on_another_device(monkeypatch):
    network = wake(AnyView(Config(**SMALL, volume_network=True)))
    images = []
    for reduced in (False, True):
        monkeypatch.setattr("ctcli.base.runtime.has_bfloat16", lambda kind, has=reduced: has)
        images.append(network(cone_problem()))
        images[-1].sum().backward()
    assert 0 < distance(*(image.detach() for image in images)) < 0.01
    monkeypatch.undo()
    assert network.to("meta")(cone_problem("meta")).device.type == "meta"


@torch.no_grad()
def test_the_closing_step_brings_a_slice_nearer_to_its_data():
    plain, closing = wake(AnyView(Config(**SMALL))), AnyView(Config(**SMALL, closing=True))
    closing.load_state_dict(plain.state_dict())
    problem, _ = example()
    before, after = (distance(problem.A(n(problem)), problem.y) for n in (plain, closing))
    assert after < 0.8 * before


@torch.no_grad()
def test_a_real_detectors_volume_is_seen_in_planes_by_the_network_for_slices():
    plain = wake(AnyView(Config(**SMALL, volume_stages=3)))
    both = AnyView(Config(**SMALL, volume_stages=3, volume_network=True))
    both.adopt(plain.state_dict())
    clean = cone_problem()
    real = replace(clean, hints=Hints(real_detector=True))
    assert torch.equal(both(real), plain(real))
    assert distance(both(clean), plain(clean)) > 1e-3
