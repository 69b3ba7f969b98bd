"""The operator that users and models call, and its autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.cone import tilt
from ctcli.projector.cone.fdk import Fdk
from ctcli.projector.fbp import Filtration
from ctcli.projector.linear import Map, apply_linear
from ctcli.projector.selection import choose

AXES = {
    ("image", 2): "(rows, columns)",
    ("sinogram", 2): "(views, detectors)",
    ("image", 3): "(slices, rows, columns)",
    ("sinogram", 3): "(detector rows, views, detector columns)",
}


class Projector:
    """Attenuation per mm (..., rows, columns) to line integrals (..., views, detectors).

    In a cone beam, both have one more axis in front of those: the slices, and the detector's rows.
    It computes in float32 on the device of its argument. `backend` is one of `auto`, `numba`,
    `triton`, `torch` and `torch-radon`.
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        self.geometry, self.backend = geometry, backend
        self._kept: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    @property
    def domain_shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return self.geometry.image_shape

    @property
    def range_shape(self) -> tuple[int, ...]:
        """The shape of one image's line integrals."""
        return self.geometry.data_shape

    def __call__(self, image: Tensor) -> Tensor:
        """The forward projection."""
        stack = _stack(image, self.domain_shape, "image")
        return _like(image, apply_linear(stack, *self._maps(stack.device)))

    def T(self, sinogram: Tensor) -> Tensor:  # noqa: N802
        """The back projection, which is the exact transpose."""
        stack = _stack(sinogram, self.range_shape, "sinogram")
        project, backproject = self._maps(stack.device)
        return _like(sinogram, apply_linear(stack, backproject, project))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered back projection, or FDK in a cone beam, in attenuation per mm."""
        stack = _stack(sinogram, self.range_shape, "sinogram")
        device = stack.device
        if self.geometry.is_cone:
            fdk = self.cached(("fdk", filter, device), lambda: self.fdk(filter, device))
            return _like(sinogram, fdk(lambda views: stack[:, :, views]))
        filtration = self.cached(
            ("fbp", filter, device), lambda: Filtration(self.geometry, filter, device)
        )
        backend = self.cached(("pixels", device), lambda: self._backend(filtration.widened, device))
        maps = backend.backproject_pixels, backend.project_pixels
        return _like(sinogram, apply_linear(filtration(stack), *maps))

    def fdk(self, filter: str, device: torch.device) -> Fdk:
        """A cone beam's `fbp`, for projections that are read a few views at a time."""
        return Fdk(self.geometry, filter, device, choose(self.backend, device, cone=True))

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """A value that depends on the geometry alone: made once, and kept with the operator."""
        if key not in self._kept:
            with torch.inference_mode(False), torch.no_grad():
                self._kept[key] = make()
        return self._kept[key]

    def _backend(self, geometry: Geometry, device: torch.device) -> Backend:
        return choose(self.backend, device, geometry.is_cone)(geometry, device)

    def _maps(self, device: torch.device) -> tuple[Map, Map]:
        def make() -> tuple[Map, Map]:
            backend = self._backend(tilt.upright(self.geometry), device)
            if not self.geometry.detector_tilt:
                return backend.project, backend.backproject
            turn = tilt.Resampling(backend.geometry, self.geometry)
            return (
                lambda image: turn(backend.project(image)),
                lambda sinogram: backend.backproject(turn.transposed(sinogram)),
            )

        return self.cached(("maps", device), make)


def _stack(tensor: Tensor, shape: tuple[int, ...], what: str) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"expected a torch tensor, got {type(tensor).__name__}: use torch.as_tensor"
        )
    if tuple(tensor.shape[-len(shape) :]) != shape or tensor.numel() == 0:
        raise InputError(
            f"the geometry's {what} {AXES[what, len(shape)]} is {shape}, but "
            f"the tensor's shape is {tuple(tensor.shape)}."
        )
    return tensor.reshape(-1, *shape).float()


def _like(given: Tensor, stack: Tensor) -> Tensor:
    result = stack.reshape(*given.shape[: 1 - stack.ndim], *stack.shape[1:])
    return result.double() if given.dtype == torch.float64 else result
