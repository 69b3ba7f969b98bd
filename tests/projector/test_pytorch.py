import copy
import pickle

import numpy as np
import pytest
import torch
from torch import func

from ctcli import Geometry, Projector
from tests.cone import cone
from tests.support import distance, small

FAN = small(views=5, image_size=6, pixel_size=30, detector_count=10, detector_spacing=60)
CONE = cone(
    views=2,
    image_size=3,
    pixel_size=20,
    slice_count=2,
    detector_count=5,
    detector_rows=3,
    detector_spacing=40,
    detector_tilt=5,
)


@pytest.fixture(params=[FAN, CONE], ids=["fan", "cone"])
def case(request):
    A = Projector(request.param)
    return A, torch.rand(3, *A.domain_shape, generator=torch.Generator().manual_seed(0))


def test_torch_func_sees_a_linear_map(case):
    A, x = case
    assert torch.equal(func.vmap(A, in_dims=1)(x.transpose(0, 1)), A(x))
    assert torch.equal(func.jvp(A, (0 * x,), (x,))[1], A(x))
    assert torch.allclose(func.vmap(func.grad(lambda v: A(v).square().sum()))(x), 2 * A.T(A(x)))
    assert distance(func.jacfwd(A.fbp)(A(x[0])), func.jacrev(A.fbp)(A(x[0]))) < 1e-5


def test_it_compiles_as_one_graph_with_its_gradient(case):
    A, x = case

    def loss(v):
        return (A.fbp(A(v), "hann") + 1e-3 * A.T(A(v))).square().sum()

    torch.compile(loss, fullgraph=True, backend="aot_eager")(x.requires_grad_()).backward()
    assert distance(x.grad, func.grad(loss)(x.detach())) < 1e-5


def test_float64_passes_gradcheck(case):
    A, x = case
    assert torch.autograd.gradcheck(lambda v: A.fbp(A(v)), x[0].double().requires_grad_())
    assert distance(A(x.double()), A(x)) < 1e-5


def test_it_is_a_module_that_takes_numpy_and_survives_a_copy(case):
    A, x = case
    model = copy.deepcopy(torch.nn.Sequential(A, torch.nn.Identity()))
    assert (model.state_dict(), torch.equal(model(x), A(x))) == ({}, True)
    result = A(x.double().numpy())
    assert (type(result), result.dtype) == (np.ndarray, np.float32)
    assert np.array_equal(result, A(x))


def test_the_first_releases_pickled_state_is_taken():
    state = pickle.loads(pickle.dumps(FAN.__getstate__()))
    state["__dict__"] = {k: v for k, v in state["__dict__"].items() if k in FAN.model_dump()}
    geometry, A = Geometry.__new__(Geometry), Projector.__new__(Projector)
    geometry.__setstate__(state)
    A.__setstate__({"geometry": geometry, "backend": "auto", "_kept": {}})
    assert (geometry, A(torch.ones(6, 6)).shape) == (FAN, (5, 10))
