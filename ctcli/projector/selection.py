"""Which backend serves a device, and the check that it must pass before it is trusted."""

import os
import shutil
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import torch

from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend

HOMES = {
    "numba": "cpu.numba_backend:NumbaBackend",
    "triton": "gpu.triton_backend:TritonBackend",
    "torch": "gpu.torch_backend:TorchBackend",
    "torch-radon": "gpu.torch_radon_backend:TorchRadonBackend",
}
CONE_HOMES = {
    "numba": "cpu.cone_backend:NumbaCone",
    "triton": "gpu.triton_cone:TritonCone",
    "torch": "gpu.torch_cone:TorchCone",
}


def choose(name: str, device: torch.device, cone: bool = False) -> type[Backend]:
    """The backend of that name, once it has passed its check on the device."""
    if name == "auto":
        name = _automatic(device)
    if name not in HOMES:
        raise InputError(f"unknown backend '{name}'. The backends are auto, {', '.join(HOMES)}.")
    if cone and name not in CONE_HOMES:
        raise InputError(f"--backend {name} has no cone beam. Use --backend auto.")
    if reason := unavailable(name, device):
        raise InputError(f"--backend {name}: {reason}.")
    # On the CPU, numba is the reference and torch is tested against it. Meta tensors hold
    # no values.
    trusted = name == "numba" or (name == "torch" and device.type in ("cpu", "meta"))
    if not trusted and (fault := self_check(name, device, cone)):
        raise InputError(
            f"--backend {name} failed its check on {device}: {fault}. Use another backend, or "
            "--device cpu."
        )
    return _load(name, cone)


@cache
def _automatic(device: torch.device) -> str:
    if device.type != "cuda":
        return "numba" if device.type == "cpu" else "torch"
    if fault := unavailable("triton", device) or self_check("triton", device):
        warn(f"the slower torch backend is used, because triton cannot run: {fault}.")
        return "torch"
    return "triton"


def unavailable(name: str, device: torch.device) -> str | None:
    """Why a backend cannot run on a device, or None."""
    if name == "triton":
        if find_spec("triton") is None:
            return "Triton is not installed. It comes with PyTorch's CUDA wheels for Linux"
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            return "it needs --device cuda"
        compilers = filter(None, (os.environ.get("CC"), "gcc", "clang"))
        if device.type == "cuda" and not any(map(shutil.which, compilers)):
            return "Triton builds its launcher with a C compiler. Install gcc or clang, or set CC"
    if name == "torch-radon":
        if find_spec("torch_radon") is None:
            return (
                "torch-radon is not installed. It is not on PyPI, needs CUDA and is under the GPL: "
                "get it from https://github.com/carterbox/torch-radon, or use --backend auto"
            )
        if device.type != "cuda":
            return "it needs --device cuda"
    return None


def _load(name: str, cone: bool = False) -> type[Backend]:
    module, kind = (CONE_HOMES if cone else HOMES)[name].split(":")
    return getattr(import_module(f"ctcli.projector.{module}"), kind)


@cache
def self_check(name: str, device: torch.device, cone: bool = False) -> str | None:
    """How a backend's four maps differ from the CPU's on small scans, or None if they agree."""
    small = {"image_size": (24, 32), "pixel_size": 8.0, "angles": [0, 37, 90, 141, 200, 315]}
    small |= {"detector_count": 96, "detector_spacing": 7.0, "detector_offset": 1.5}
    beams: list[dict[str, str]] = [{}, {"detector": "flat"}, {"beam": "parallel"}]
    scans = [Geometry.load("clinical", **small, **beam) for beam in beams]
    if cone:
        rows = {"detector_rows": 7, "row_spacing": 24, "row_offset": 0.7, "slice_count": 5}
        columns = {"detector_count": 48, "detector_spacing": 14}
        scans = [scans[1].replace(beam="cone", slice_spacing=16, **columns, **rows)]
    try:
        other = "torch" if name == "numba" else "numba"
        kind, reference = _load(name, cone), _load(other, cone)
        for geometry in (scan for scan in scans if kind.refusal(scan) is None):
            tested, known = kind(geometry, device), reference(geometry, torch.device("cpu"))
            image = _bump(24, 32)
            if cone:
                image = image[:, None] * torch.tensor([0.2, 0.7, 1, 0.9, 0.5])[:, None, None]
            sinogram = known.project(image)
            for method in ("project", "project_pixels", "backproject", "backproject_pixels"):
                given = image if method.startswith("project") else sinogram
                wanted = getattr(known, method)(given)
                found = getattr(tested, method)(given.to(device)).cpu()
                error = float((found - wanted).norm() / wanted.norm())
                if not error <= kind.TOLERANCE:
                    beam = geometry.beam
                    return f"{method} differs from the CPU's by {error:.2g} in a {beam} beam"
    except Exception as error:  # a driver, a compiler or another's package can fail in any way
        return " ".join(f"{type(error).__name__}: {error}".split())[:300]
    return None


def _bump(rows: int, columns: int) -> torch.Tensor:
    """Two smooth slices with no symmetry, so that a mirrored or swapped result shows."""
    y, x = torch.linspace(-1, 1, rows)[:, None], torch.linspace(-1, 1, columns)
    first = torch.exp(-8 * ((x - 0.3) ** 2 + (y + 0.2) ** 2))
    return torch.stack([first, torch.exp(-6 * (x + 0.2) ** 2 - 12 * y**2)])
