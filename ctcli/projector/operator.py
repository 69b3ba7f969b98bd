"""The operator that users and models call, and its autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.projector.backend import Backend
from ctcli.projector.fbp import Filtration
from ctcli.projector.selection import choose

Map = Callable[[Tensor], Tensor]

AXES = {("image", 2): "(rows, columns)", ("sinogram", 2): "(views, detectors)"}


class _Linear(torch.autograd.Function):
    """A linear map whose gradient is its transpose, to any order."""

    @staticmethod
    def forward(context: Any, tensor: Tensor, apply: Map, transpose: Map) -> Tensor:
        context.maps = transpose, apply
        with torch.autocast("cuda" if tensor.is_cuda else "cpu", enabled=False):
            # A view made in here could not be changed in place by the caller.
            return apply(tensor).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *context.maps), None, None


class Projector:
    """Attenuation per mm (..., rows, columns) to line integrals (..., views, detectors).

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
        return self.geometry.image_size

    @property
    def range_shape(self) -> tuple[int, ...]:
        """The shape of one image's line integrals."""
        return self.geometry.sinogram_shape

    def __call__(self, image: Tensor) -> Tensor:
        """The forward projection."""
        stack = _stack(image, self.domain_shape, "image")
        backend = self._backend(self.geometry, stack.device)
        return _like(image, _Linear.apply(stack, backend.project, backend.backproject))

    def T(self, sinogram: Tensor) -> Tensor:  # noqa: N802
        """The back projection, which is the exact transpose."""
        stack = _stack(sinogram, self.range_shape, "sinogram")
        backend = self._backend(self.geometry, stack.device)
        return _like(sinogram, _Linear.apply(stack, backend.backproject, backend.project))

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered back projection, in attenuation per mm. It is differentiable too."""
        stack = _stack(sinogram, self.range_shape, "sinogram")
        device = stack.device
        filtration = self.cached(
            ("fbp", filter, device), lambda: Filtration(self.geometry, filter, device)
        )
        backend = self._backend(filtration.widened, device)
        maps = backend.backproject_pixels, backend.project_pixels
        return _like(sinogram, _Linear.apply(filtration(stack), *maps))

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """A value that depends on the geometry alone: made once, and kept with the operator."""
        if key not in self._kept:
            with torch.inference_mode(False), torch.no_grad():
                self._kept[key] = make()
        return self._kept[key]

    def _backend(self, geometry: Geometry, device: torch.device) -> Backend:
        key = "backend", geometry is self.geometry, device
        return self.cached(key, lambda: choose(self.backend, device)(geometry, device))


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
