"""The operator that users and models call, and its autograd."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.projector.linear import Map, apply_linear, new_handle
from ctcli.projector.routes import fbp_maps, ray_maps
from ctcli.projector.sampling import Sampling
from ctcli.projector.selection import choose

Values = TypeVar("Values", Tensor, np.ndarray)

AXES = {
    ("image", 2): "(rows, columns)",
    ("sinogram", 2): "(views, detectors)",
    ("image", 3): "(slices, rows, columns)",
    ("sinogram", 3): "(detector rows, views, detector columns)",
}


class Projector(nn.Module):
    """A scanner as a linear map, from attenuation per mm to line integrals.

    Images are (..., rows, columns), and sinograms (..., views, detectors). For a volume, they are
    (..., slices, rows, columns) and (..., detector rows, views, detector columns).

    A tensor gives a tensor on its device. That is float32, unless the tensor is float64: then it is
    computed in float64, by plain tensor operations that are many times slower. A NumPy array gives
    a float32 NumPy array. `backend` is one of `auto`, `numba`, `triton`, `torch` and `torch-radon`.

    >>> import ctcli, torch
    >>> A = ctcli.Projector(ctcli.Geometry.load("parallel", views=30, image_size=64))
    >>> x = torch.rand(64, 64, requires_grad=True)
    >>> A(x).sum().backward()
    >>> torch.allclose(x.grad, A.T(torch.ones(A.range_shape)))
    True
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        self.geometry, self.backend, self.handle = geometry, backend, new_handle(self)
        self._shapes = geometry.image_shape, geometry.data_shape
        self._kept: dict[Any, Any] = {}
        self.rays: np.ndarray | None = None  # as `with_rays` takes them

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Projector.__init__(self, state["geometry"], state["backend"])
        self.__dict__.update(state | {"handle": self.handle})

    def extra_repr(self) -> str:
        return f"{self.geometry.beam} beam, {self.domain_shape} -> {self.range_shape}"

    @property
    def domain_shape(self) -> tuple[int, ...]:
        """The shape of one image."""
        return self._shapes[0]

    @property
    def range_shape(self) -> tuple[int, ...]:
        """The shape of one image's line integrals."""
        return self._shapes[1]

    @property
    def sampling(self) -> Sampling:
        """How densely and how completely the views sample the image."""
        return self.cached("sampling", lambda: Sampling.of(self.geometry))

    def subset(self, views: Any) -> "Projector":
        """The operator for only some of the views, by their indices or a slice."""
        part = Projector(self.geometry.with_views(views), self.backend)
        return part.with_rays(None if self.rays is None else self.rays[:, views])

    def between_views(self) -> "Projector":
        """The operator whose views are turned halfway to the next direction that this one has."""
        sampling = self.sampling
        orbit = self.geometry.orbit.turned(min(sampling.arc, 180) / sampling.directions / 2)
        return Projector(self.geometry.with_parts(orbit), self.backend).with_rays(self.rays)

    def with_rays(self, rays: np.ndarray | None) -> "Projector":
        """The operator for only the (detector rows, views) that are true. The rest give zeros."""
        if rays is None or rays.all():
            return self
        part = Projector(self.geometry, self.backend)
        part.rays = rays.reshape(self.range_shape[:2])
        return part

    def masked(self, sinogram: Tensor) -> Tensor:
        """Line integrals with zeros in the rays that the operator leaves out."""
        rays, device = self.rays, sinogram.device
        if rays is None:
            return sinogram
        return sinogram * self.cached(
            ("rays", device), lambda: torch.tensor(rays[..., None], device=device)
        )

    def refined(self, factor: int) -> "Projector":
        """The operator for the same field, with each pixel split into `factor` × `factor`."""
        return self.cached(
            ("refined", factor), lambda: Projector(self.geometry.refined(factor), self.backend)
        )

    def scattered_views(self) -> list[int]:
        """The views in steps of the golden ratio, so that each is far from the few before it."""
        angles = self.geometry.view_angles()
        scattered = np.argsort(np.argsort(np.arange(len(angles)) * (5**0.5 - 1) / 2 % 1))
        return np.argsort(angles % 180, kind="stable")[scattered].tolist()

    def spectrum(self, device: torch.device) -> Tensor:
        """The approximate eigenvalues of A Aᵀ, from which a solver makes its preconditioner."""
        return self.cached(("spectrum", device), lambda: self.sampling.spectrum().to(device))

    if TYPE_CHECKING:

        def __call__(self, image: Values) -> Values: ...

    def forward(self, image: Values) -> Values:
        """The projection. Call the projector itself for it."""
        return self._linear(image, "rays", False)

    def T(self, sinogram: Values) -> Values:  # noqa: N802
        """The back projection, which is the exact transpose."""
        return self._linear(sinogram, "rays", True)

    def fbp(self, sinogram: Values, filter: str = "ramp") -> Values:
        """Filtered back projection, in attenuation per mm: FDK in a cone, weighted on a helix.

        `filter` is `ramp`, `shepp-logan`, `cosine`, `hamming` or `hann`.

        >>> import ctcli, numpy
        >>> A = ctcli.Projector(ctcli.Geometry.load("parallel", views=180, image_size=64))
        >>> water = A.fbp(A(numpy.full((64, 64), 0.02)), "hann")
        >>> print(water[32, 32].round(3))
        0.02
        """
        return self._linear(sinogram, f"fbp {filter}", True)

    def _linear(self, given: Any, name: str, to_image: bool) -> Any:
        if isinstance(given, np.ndarray):
            tensor = torch.from_numpy(np.array(given, np.float32, order="C"))
            return self._linear(tensor, name, to_image).numpy()
        before, after = self._shapes[::-1] if to_image else self._shapes
        _check(given, before, "sinogram" if to_image else "image")
        stack = given.reshape(-1, *before)
        stack = stack if stack.dtype == torch.float64 else stack.float()
        result = apply_linear(stack, self, name, to_image, after)
        return result.reshape(*given.shape[: -len(before)], *after)

    def maps(self, name: str, like: Tensor) -> tuple[Map, Map]:
        """The maps to sinograms and back, with no autograd. `name` is `rays`, or `fbp FILTER`."""
        backend, device = "torch" if like.dtype == torch.float64 else self.backend, like.device

        def make() -> tuple[Map, Map]:
            chosen = partial(choose, backend, device)
            if name != "rays":
                return fbp_maps(self.geometry, name[4:], chosen, device)
            project, backproject = ray_maps(self.geometry, chosen, device)
            if self.rays is None:
                return project, backproject
            used = torch.tensor(self.rays[..., None], dtype=torch.float32, device=device)
            return lambda x: project(x).mul_(used), lambda y: backproject(y * used)

        return self.cached((name, backend, device), make)

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """A value that depends on the geometry alone: made once, and kept with the operator."""
        if key not in self._kept:
            with torch.inference_mode(False), torch.no_grad():
                self._kept[key] = make()
        return self._kept[key]


def _check(tensor: Tensor, shape: tuple[int, ...], what: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"expected a torch tensor or a NumPy array, got {type(tensor).__name__}")
    if tuple(tensor.shape[-len(shape) :]) != shape or tensor.numel() == 0:
        raise InputError(
            f"the geometry's {what} {AXES[what, len(shape)]} is {shape}, but "
            f"the tensor's shape is {tuple(tensor.shape)}."
        )
