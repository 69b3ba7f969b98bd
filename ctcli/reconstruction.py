"""The job: load a scan, solve it, judge the result and write it. Python's `reconstruct` is here."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.geometry import Geometry
from ctcli.imaging import plausibility
from ctcli.imaging.noise import ray_variance, told_noise
from ctcli.imaging.scan import Scan, stacks
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Array
from ctcli.io.images import Destination
from ctcli.measured.loading import Preparation, load_scan
from ctcli.measured.misfit import Monitor
from ctcli.models.methods import Method, load_method
from ctcli.projector import Projector


@dataclass(frozen=True)
class Job:
    """A method on a device. `say` takes lines for the user, and `bar` shows the progress."""

    method: Method
    device: torch.device
    backend: str = "auto"
    say: Callable[[str], None] = lambda line: None
    bar: progress.Bar = lambda label, total: nullcontext(lambda done: None)

    def on_file(self, source: str, how: Preparation, destination: Destination) -> None:
        """Reconstruct the scan in a file or on stdin, and write its images."""
        destination.check()
        scan = load_scan(source, how)
        if how.center == "auto":
            center = scan.geometry.center
            self.say(f"{scan.name}: the rotation axis is at detector index {center:.2f}.")
        self.run(scan, destination.writer(scan, self.method.name))

    def run(self, scan: Scan, write: Callable[[Iterator[Array]], None]) -> None:
        """Solve a scan and judge the result. `write` gets each slice's attenuation per mm."""
        self.method.check(scan.geometry, scan.noise)
        monitor = Monitor(Projector(scan.geometry, self.backend), scan.noise)
        with self.bar(f"{self.method.name} on {scan.name}", scan.slices) as report:
            write(self._solve(scan, monitor, report))
        self.say(f"{scan.name}: {monitor}.")
        if message := monitor.warning(scan.name, self.method.name, self.method.learned):
            warn(message)

    def _solve(
        self, scan: Scan, monitor: Monitor, report: Callable[[float], None]
    ) -> Iterator[Array]:
        def report_part(done: int, under_way: int, fraction: float) -> None:
            report(done + fraction * under_way)

        done = 0
        at_once = 1 if scan.streamed else self.method.slices_at_once(scan.geometry)
        for stack in stacks(scan, at_once):
            sinogram = torch.from_numpy(stack).to(self.device)
            variance = ray_variance(sinogram, scan.noise)
            with progress.watched(partial(report_part, done, len(stack))):
                image = self.method.with_variance(monitor.projector, sinogram, variance)
            if not image.isfinite().all():
                raise InputError(
                    f"{scan.name}: values up to {np.abs(stack).max():.3g} overflow. Line "
                    "integrals are mostly under 20."
                )
            monitor.add(image, sinogram, variance)
            report(done := done + len(stack))
            yield from image.cpu().numpy()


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
    if message := plausibility.radians(geometry):
        warn(message)
    planes = sinogram.detach().reshape(-1, *geometry.sinogram_shape).float().cpu().numpy()
    noise = told_noise(photons or None, electronic_noise)
    method = load_method(model, sinogram.device, Path(weights) if weights else None, **options)
    slices: list[Array] = []
    scan = Scan("sinogram", geometry, len(planes), planes.__getitem__, noise)
    Job(method, sinogram.device, backend).run(scan, slices.extend)
    image = torch.from_numpy(np.stack(slices)).to(sinogram.device)
    image = image.reshape(*sinogram.shape[:-2], *geometry.image_size)
    return to_hu(image) if units == "hu" else image
