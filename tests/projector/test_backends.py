import os
import subprocess
import sys
import types
from importlib.machinery import ModuleSpec
from pathlib import Path

import numpy as np
import pytest
import torch

from ctcli import Geometry, Projector
from ctcli.base.errors import InputError
from ctcli.projector import selection
from ctcli.projector.gpu import torch_radon_backend
from ctcli.projector.gpu.torch_backend import TorchBackend
from tests.cone import cone
from tests.support import ELLIPSES, distance, draw, small

CPU = torch.device("cpu")
ODD = {
    "views": 7,
    "image_size": (37, 50),
    "pixel_size": (5, 4),
    "detector_count": 70,
    "detector_spacing": 9,
    "detector_offset": 2.3,
}
SCANS = [small(**ODD, **kind) for kind in ({}, {"detector": "flat"}, {"beam": "parallel"})]
CONE = cone(
    image_size=(13, 18),
    pixel_size=(5, 4),
    slice_count=5,
    slice_spacing=7,
    views=3,
    start_angle=7,
    detector_count=21,
    detector_rows=6,
    detector_spacing=11,
    row_spacing=13,
    detector_offset=1.3,
    row_offset=-0.6,
)


def assert_agrees_with_the_cpu(backend, device):
    def results(A, device):
        random = torch.Generator().manual_seed(0)
        x, y = (
            torch.rand(2, *shape, generator=random).to(device).requires_grad_()
            for shape in (A.domain_shape, A.range_shape)
        )
        outputs = [A(x), A.T(y), A.fbp(y)]
        return [
            *outputs,
            *(
                torch.autograd.grad(o.square().sum(), i)[0]
                for o, i in zip(outputs, (x, y, y), strict=True)
            ),
        ]

    for geometry in (*SCANS, CONE):
        for tested, known in zip(
            results(Projector(geometry, backend), device),
            results(Projector(geometry, "numba"), CPU),
            strict=True,
        ):
            assert distance(tested.detach().cpu(), known.detach()) < 1e-4


def test_the_torch_backend_agrees_in_small_pieces(monkeypatch):
    monkeypatch.setattr("ctcli.projector.gpu.torch_backend._SAMPLES_AT_ONCE", 300)
    assert_agrees_with_the_cpu("torch", CPU)


def test_the_triton_kernels_agree_in_the_interpreter():
    pytest.importorskip("triton")
    code = "from tests.projector.test_backends import *; assert_agrees_with_the_cpu('triton', CPU)"
    subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        cwd=Path(__file__).parents[2],
        check=True,
    )


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("transpose", [False, True])
def test_the_triton_kernels_compile(capability, transpose, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from ctcli.projector.gpu import triton_backend, triton_cone_kernels, triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kinds = (
        dict.fromkeys(["count", "rows", "columns", "views", "layers", "slices"], "i32")
        | dict.fromkeys(["detector_count", "detector_rows"], "i32")
        | dict.fromkeys(["near", "per_layer", "row_center", "slice_center"], "fp32")
        | dict.fromkeys(["center", "per_mm", "source"], "fp32")
        | {"steeps": "*i8"}
    )
    variants = [
        (triton_kernels.pixels, {"fan": fan, "curved": curved})
        for fan, curved in ((False, False), (True, False), (True, True))
    ]
    variants += [(triton_cone_kernels.rays, {"taps": 3}), (triton_cone_kernels.voxels, {"taps": 3})]
    for kernel, constants in [(triton_kernels.rays, {}), *variants]:
        constants |= {"transpose": transpose, "block": triton_backend.BLOCK}
        signature = {
            name: "constexpr" if name in constants else kinds.get(name, "*fp32")
            for name in kernel.arg_names
        }
        compiled = triton.compile(
            triton.compiler.ASTSource(kernel, signature, constants),
            target=GPUTarget("cuda", capability, 32),
        )
        assert f"sm_{capability}" in compiled.asm["ptx"]
        assert compiled.asm["cubin"].startswith(b"\x7fELF")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_on_cuda(backend):
    assert_agrees_with_the_cpu(backend, torch.device("cuda"))


@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="there is no MPS device")
def test_on_mps():
    assert_agrees_with_the_cpu("torch", torch.device("mps"))


@pytest.mark.skipif(
    bool(selection.unavailable("torch-radon", torch.device("cuda"))),
    reason="torch-radon is not installed",
)
def test_the_real_torch_radon_passes_its_check():
    assert selection.self_check("torch-radon", torch.device("cuda")) is None


@pytest.fixture
def stand_in(monkeypatch):
    """Installs a module with torch-radon's classes and arguments, computed by ASTRA."""
    pytest.importorskip("astra")
    from benchmarks.astra_peer import Astra

    def install(version, sign=1, gain=1.0):
        def build(side, angles, count, spacing, source=None, behind=None):
            fan = (
                {"beam": "fan", "source_to_center": source, "source_to_detector": source + behind}
                if source
                else {}
            )
            grid = {
                "image_size": side,
                "pixel_size": 1,
                "detector_count": count,
                "detector_spacing": spacing,
            }
            peer = Astra(
                Geometry.load("parallel", angles=sign * np.degrees(angles.numpy()), **grid, **fan),
                "strip",
            )

            def each(apply):
                return lambda stack: (
                    gain
                    * torch.tensor(np.stack([apply(plane.numpy()) for plane in stack[:, 0]]))[
                        :, None
                    ]
                )

            return types.SimpleNamespace(
                forward=each(peer.project), backward=each(peer.backproject)
            )

        class Volume2D:
            def set_size(self, height, width):
                self.side = height

        module = types.ModuleType("torch_radon")
        module.__spec__ = ModuleSpec("torch_radon", None)
        if version == 1:
            module.Radon = lambda resolution, angles, det_count, det_spacing: build(
                resolution, angles, det_count, det_spacing
            )
            module.RadonFanbeam = (
                lambda resolution, angles, source_distance, det_distance, det_count, det_spacing: (
                    build(resolution, angles, det_count, det_spacing, source_distance, det_distance)
                )
            )
        else:
            module.Volume2D = Volume2D
            module.ParallelBeam = lambda det_count, angles, det_spacing, volume: build(
                volume.side, angles, det_count, det_spacing
            )
            module.FanBeam = lambda det_count, angles, src_dist, det_dist, det_spacing, volume: (
                build(volume.side, angles, det_count, det_spacing, src_dist, det_dist)
            )
        monkeypatch.setitem(sys.modules, "torch_radon", module)
        monkeypatch.setattr(selection, "unavailable", lambda name, device: None)

    yield install
    selection.self_check.cache_clear()
    torch_radon_backend._angle_sign.cache_clear()


@pytest.mark.parametrize(("version", "sign"), [(1, 1), (2, 1), (2, -1)])
def test_the_torch_radon_adapter_fits_either_version_and_sign(stand_in, version, sign):
    stand_in(version, sign)
    geometry = small(detector="flat", views=9, image_size=(100, 120), detector_offset=-4.5)
    image = draw(ELLIPSES, geometry)
    assert distance(Projector(geometry, "torch-radon")(image), Projector(geometry)(image)) < 0.01
    with pytest.raises(InputError, match="curved detector"):
        Projector(small(), "torch-radon")(torch.zeros(128, 128))


def test_a_backend_that_computes_wrongly_is_refused(stand_in):
    stand_in(2, gain=1.2)
    with pytest.raises(InputError, match="failed its check"):
        Projector(small(detector="flat"), "torch-radon")(torch.zeros(128, 128))


@pytest.mark.skipif("torch_radon" in sys.modules, reason="torch-radon is installed")
def test_a_missing_torch_radon_says_how_to_get_it():
    with pytest.raises(InputError, match=r"github\.com/carterbox/torch-radon"):
        Projector(small(), "torch-radon")(torch.zeros(128, 128))


def test_auto_takes_triton_on_cuda_and_torch_where_triton_fails(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(
        selection,
        "self_check",
        lambda name, device, *_: "no driver" if (name, device.index) == ("triton", 7) else None,
    )
    assert selection.choose("auto", torch.device("cuda", 6)).__name__ == "TritonBackend"
    with pytest.warns(UserWarning, match="no driver"):
        assert selection.choose("auto", torch.device("cuda", 7)) is TorchBackend
