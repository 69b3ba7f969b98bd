"""Running a method over a scan, and the Python API's `reconstruct`."""

from collections.abc import Callable, Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli import checks, progress
from ctcli.consistency import Monitor
from ctcli.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.models import registry
from ctcli.models.registry import Method
from ctcli.noise import noise_from, ray_variance
from ctcli.projector import Projector
from ctcli.scan import Scan, stacks
from ctcli.units import to_hu
from ctcli.volume import Array


class Reconstruction:
    """Iterating gives each slice's attenuation per mm, as soon as it is ready."""

    def __init__(self, scan: Scan, method: Method, device: torch.device, backend: str) -> None:
        method.check(scan.geometry, scan.noise)
        self.scan, self.method, self.device = scan, method, device
        self.projector = Projector(scan.geometry, backend)
        self.monitor = Monitor(self.projector, scan.noise)
        self.on_progress: Callable[[float], None] = lambda slices: None

    def __iter__(self) -> Iterator[Array]:
        scan, done = self.scan, 0
        for stack in stacks(
            scan, 1 if scan.streamed else self.method.slices_at_once(scan.geometry)
        ):
            sinogram = torch.from_numpy(stack).to(self.device)
            variance = ray_variance(sinogram, scan.noise)
            with progress.watched(partial(self._report, done, len(stack))):
                image = self.method.with_variance(self.projector, sinogram, variance)
            if not image.isfinite().all():
                raise InputError(
                    f"{scan.name}: values up to {np.abs(stack).max():.3g} overflow. Line "
                    "integrals are mostly under 20."
                )
            self.monitor.add(image, sinogram, variance)
            done += len(stack)
            self.on_progress(done)
            yield from image.cpu().numpy()

    def _report(self, done: int, under_way: int, fraction: float) -> None:
        self.on_progress(done + fraction * under_way)

    def warn_of_misfit(self) -> None:
        if message := self.monitor.warning(
            self.scan.name, self.method.name, self.method.scope is not None
        ):
            warn(message)


def reconstruct(
    sinogram: Tensor | np.ndarray[Any, Any],
    geometry: Geometry,
    model: str | None = None,
    *,
    weights: str | PathLike[str] | None = None,
    units: str = "hu",
    photons: float | None = None,
    electronic_noise: float = 0.0,
    backend: str = "auto",
    **options: Any,
) -> Tensor:
    """Line integrals (..., views, detectors) to images (..., rows, columns), on the input's device.

    `units` is `hu`, or `mu` for attenuation per mm. Without `photons` the noise is estimated.
    `options` are the model's: `filter`, `iterations`, `strength` or `quality`.
    """
    if not isinstance(sinogram, Tensor):
        sinogram = torch.from_numpy(np.array(sinogram, dtype=np.float32, order="C"))
    if tuple(sinogram.shape[-2:]) != geometry.sinogram_shape or sinogram.numel() == 0:
        raise InputError(
            f"the geometry's sinogram (views, detectors) is {geometry.sinogram_shape}, but the "
            f"shape given is {tuple(sinogram.shape)}."
        )
    if units not in ("hu", "mu"):
        raise InputError(f"units is {units!r}, but should be 'hu' or 'mu'.")
    if message := checks.radians(geometry):
        warn(message)
    planes = sinogram.detach().reshape(-1, *geometry.sinogram_shape).float().cpu().numpy()
    noise = noise_from(photons, electronic_noise) if photons or electronic_noise else None
    method = registry.load(model, sinogram.device, Path(weights) if weights else None, **options)
    run = Reconstruction(
        Scan("sinogram", geometry, len(planes), planes.__getitem__, noise),
        method,
        sinogram.device,
        backend,
    )
    image = (
        torch.from_numpy(np.stack(list(run)))
        .to(sinogram.device)
        .reshape(*sinogram.shape[:-2], *geometry.image_size)
    )
    run.warn_of_misfit()
    return to_hu(image) if units == "hu" else image
