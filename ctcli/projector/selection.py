"""Which backend serves a device, and the check that it must pass before it is trusted."""

import os
import shutil
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch

from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.helix.weighted_fbp import HelixBackend, WeightedFbp
from ctcli.projector.linear import Map

HOMES = {
    "numba": "cpu.numba_backend:NumbaBackend",
    "triton": "gpu.triton_backend:TritonBackend",
    "torch": "gpu.torch_backend:TorchBackend",
    "torch-radon": "gpu.torch_radon_backend:TorchRadonBackend",
}
_UPRIGHT = {"numba": "cpu.cone_backend:NumbaCone", "torch": "gpu.torch_cone:TorchCone"}
# Each kernel's scans, and the backends that have it.
KERNELS = {
    "slices": ("slices", HOMES),
    "circle": ("cone beam", _UPRIGHT | {"triton": "gpu.triton_cone:TritonCone"}),
    "upright": ("kernel for this orbit or detector", _UPRIGHT),
    "helix": (
        "FBP for a helix",
        {"numba": "cpu.helix_backend:NumbaHelix", "torch": "gpu.torch_helix:TorchHelix"},
    ),
    "free": (
        "kernel for this orbit",
        {"numba": "cpu.free_backend:NumbaFree", "torch": "gpu.torch_free:TorchFree"},
    ),
}


def choose(name: str, device: torch.device, kernel: str = "slices") -> Any:
    """The class of a backend's kernel, once it has passed its check on the device."""
    what, homes = KERNELS[kernel]
    if name == "auto":
        name = _automatic(device, kernel)
    if name not in HOMES:
        raise InputError(f"unknown backend '{name}'. The backends are auto, {', '.join(HOMES)}.")
    if name not in homes:
        raise InputError(f"--backend {name} has no {what}. Use --backend auto.")
    if reason := unavailable(name, device):
        raise InputError(f"--backend {name}: {reason}.")
    # On the CPU, numba is the reference and torch is tested against it. Meta tensors hold
    # no values.
    trusted = name == "numba" or (name == "torch" and device.type in ("cpu", "meta"))
    if not trusted and (fault := self_check(name, device, kernel)):
        raise InputError(
            f"--backend {name} failed its check on {device}: {fault}. Use another backend, or "
            "--device cpu."
        )
    return _load(name, kernel)


@cache
def _automatic(device: torch.device, kernel: str) -> str:
    if device.type != "cuda" or "triton" not in KERNELS[kernel][1]:
        return "numba" if device.type == "cpu" else "torch"
    if fault := unavailable("triton", device) or self_check("triton", device, kernel):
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


def _load(name: str, kernel: str) -> Any:
    module, kind = KERNELS[kernel][1][name].split(":")
    return getattr(import_module(f"ctcli.projector.{module}"), kind)


def _small_scans(kernel: str) -> list[Geometry]:
    small = {"image_size": (24, 32), "pixel_size": 8.0, "angles": [0, 37, 90, 141, 200, 315]}
    small |= {"detector_count": 96, "detector_spacing": 7.0, "detector_offset": 1.5}
    beams: list[dict[str, str]] = [{}, {"detector": "flat"}, {"beam": "parallel"}]
    scans = [Geometry.load("clinical", **small, **beam) for beam in beams]
    if kernel == "slices":
        return scans
    rows = {"detector_rows": 7, "row_spacing": 24, "row_offset": 0.7, "slice_count": 5}
    cone = scans[1].replace(
        beam="cone", slice_spacing=16, detector_count=48, detector_spacing=14, **rows
    )
    helix = cone.replace(detector="curved", feed=70, views=20, arc=900)
    return [{"circle": cone, "free": cone.replace(axis_tilt=20)}.get(kernel, helix)]


def _maps(kind: Any, geometry: Geometry, device: torch.device) -> dict[str, Map]:
    """A kernel's maps by their names. Those that begin with `project` take an image."""
    if issubclass(kind, HelixBackend):
        inverse = WeightedFbp(geometry, "hann", device, kind)
        return {
            "project": inverse.transposed,
            "backproject": lambda stack: inverse.streamed(lambda views: stack[:, :, views]),
        }
    backend, pixels = kind(geometry, device), ["project_pixels", "backproject_pixels"]
    names = ["project", "backproject", *pixels * issubclass(kind, Backend)]
    return {name: getattr(backend, name) for name in names}


@cache
def self_check(name: str, device: torch.device, kernel: str = "slices") -> str | None:
    """How a backend's maps differ from the CPU's on small scans, or None if they agree."""
    try:
        kind, reference = (
            _load(name, kernel),
            _load("torch" if name == "numba" else "numba", kernel),
        )
        for geometry in _small_scans(kernel):
            if kernel == "slices" and kind.refusal(geometry):
                continue
            tested = _maps(kind, geometry, device)
            known, image = _maps(reference, geometry, torch.device("cpu")), _bump(24, 32)
            if geometry.slice_count:
                image = image[:, None] * torch.tensor([0.2, 0.7, 1, 0.9, 0.5])[:, None, None]
            sinogram = known["project"](image)
            for method, wanted_map in known.items():
                given = image if method.startswith("project") else sinogram
                wanted, found = wanted_map(given), tested[method](given.to(device)).cpu()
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
