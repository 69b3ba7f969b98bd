"""From a model's name and options to something that reconstructs."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctcli import limits
from ctcli.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.models import catalogue, manifest, weights
from ctcli.models.problem import Problem
from ctcli.models.scope import Scope
from ctcli.noise import Noise, ray_variance
from ctcli.projector import Projector


@dataclass(frozen=True)
class Method:
    """Classical or learned: an operator and a sinogram in, attenuation per mm out."""

    name: str
    solve: Callable[[Problem], Tensor]
    scope: Scope | None = None
    identity: str = ""  # differs wherever two methods can give different images

    def __call__(self, projector: Projector, sinogram: Tensor, noise: Noise | None) -> Tensor:
        """`sinogram` is (slices, views, detectors). With no `noise`, it is estimated."""
        return self.with_variance(projector, sinogram, ray_variance(sinogram, noise))

    @torch.no_grad()
    def with_variance(self, projector: Projector, sinogram: Tensor, variance: Tensor) -> Tensor:
        problem = Problem.of(projector, sinogram, variance)
        if self.scope is None:
            return problem.attenuation(self.solve(problem))
        problem = replace(problem, excess_views=self.scope.excess_views(projector.geometry))
        return problem.attenuation(self.solve(problem)).clamp(min=0)

    def slices_at_once(self, geometry: Geometry) -> int:
        """A stack fills the projector's lanes.

        A network's features would only overflow the cache.
        """
        return 1 if self.scope else limits.stack_size(geometry.image_size, geometry.sinogram_shape)

    def check(self, geometry: Geometry, noise: Noise | None) -> None:
        """Refuse a scan that a network cannot take, and warn of one that it was not trained for."""
        if self.scope is None:
            return
        if geometry.views < 3 or min(geometry.image_size) < 8:
            raise InputError(
                f"{self.name} needs at least 3 views and 8 pixels a side. Use --model tv."
            )
        if differences := self.scope.outside(geometry, noise):
            warn(
                f"this scan is outside what {self.name} was trained for: {', '.join(differences)}. "
                f"--model {_fitting(geometry, noise)} fits it."
            )


def _fitting(geometry: Geometry, noise: Noise | None) -> str:
    entry = manifest.entries().get("anyview")
    return (
        "anyview" if entry and not Scope(**entry["trained_for"]).outside(geometry, noise) else "tv"
    )


def default_model() -> str:
    return "anyview" if "anyview" in manifest.entries() else "tv"


def load(
    name: str | None, device: torch.device, path: Path | None = None, **options: Any
) -> Method:
    """With `path` and no `name`, the weights say which network they are.

    None options are left out.
    """
    if path is not None and str(path) == manifest.SHIPPED and not path.exists():
        path = None
    solve: Any
    if path is None:
        name, entry = catalogue.find(name or default_model())
        if not entry.learned:
            solve = entry.load()
            given = _accepted(name, solve, options)
            return Method(name, partial(solve, **given), identity=f"{name} {given}")
        path = manifest.verified_path(name)
    loaded = weights.load(path)
    if name is not None and catalogue.find(name)[0] != loaded.header.model:
        raise InputError(
            f"{path}: the weights are for {loaded.header.model}, not {name}. Leave out --model."
        )
    name, network = loaded.header.model, loaded.network.placed(device).requires_grad_(False)
    given = _accepted(name, network.forward, options)
    return Method(
        name, partial(network, **given), loaded.header.trained_for, f"{loaded.digest} {given}"
    )


def _accepted(name: str, solve: Callable[..., Tensor], options: dict[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    known = list(inspect.signature(solve).parameters)[1:]
    if given.get("quality") == "default":
        del given["quality"]
    for key, value in given.items():
        if key not in known:
            takes = ", ".join(f"--{option}" for option in known) or "no such options"
            raise InputError(f"--{key} does not apply to {name}, which takes {takes}.")
        if key in ("iterations", "strength") and not 0 < value < 1e9:
            raise InputError(f"--{key} {value}: expected a number above 0.")
    return given
