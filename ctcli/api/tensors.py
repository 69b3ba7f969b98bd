"""`ctcli.reconstruct`: from a tensor of line integrals to a tensor of images."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.base.errors import InputError, warn
from ctcli.flags.orders import Orders, RepairChoice
from ctcli.geometry import Geometry
from ctcli.imaging import plausibility
from ctcli.imaging.noise import told_noise
from ctcli.imaging.scan import ScanData
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Array
from ctcli.measured.preparation import prepare
from ctcli.models.methods import load_method
from ctcli.projector.operator import AXES
from ctcli.reconstruction.job import Job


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
    repair: RepairChoice = False,
    **options: Any,
) -> Tensor:
    """Reconstruct a batch of sinograms, on their own device. `solve` also gives the verdict.

    Args:
        sinogram: Line integrals (..., views, detectors), or (..., detector rows, views, columns)
            in a cone beam.
        geometry: The scanner and the image grid.
        model: A name from `ctcli models`. The default is that of `weights`, or anyview.
        weights: A weights file or a run's folder, from `train`.
        units: `hu`, or `mu` for attenuation per mm.
        photons: The photons a ray in the open beam. Without it, the noise is estimated.
        electronic_noise: The variance of the electronic noise, in counts squared.
        backend: The projector's implementation.
        repair: True or `auto` takes out the flaws that the data prove. A list from `rings`,
            `drift`, `outliers`, `hardening` and `metal` also takes out those without proof.
        options: The model's own `filter`, `iterations`, `strength` or `quality`.

    Returns:
        Images (..., rows, columns), or (..., slices, rows, columns) in a cone beam.

    >>> import ctcli, torch
    >>> geometry = ctcli.Geometry.load("parallel", views=24, image_size=128)
    >>> water = torch.zeros(128, 128)
    >>> water[30:90, 40:100] = 0.02
    >>> hu = ctcli.reconstruct(ctcli.Projector(geometry)(water), geometry, model="tv")
    >>> abs(round(hu[60, 70].item(), -1)), round(hu[5, 5].item(), -1)
    (0.0, -1000.0)
    """
    if not isinstance(sinogram, Tensor):
        sinogram = torch.from_numpy(np.array(sinogram, dtype=np.float32, order="C"))
    shape = geometry.data_shape
    if tuple(sinogram.shape[-len(shape) :]) != shape or sinogram.numel() == 0:
        raise InputError(
            f"the geometry's sinogram {AXES['sinogram', len(shape)]} is {shape}, but the "
            f"shape given is {tuple(sinogram.shape)}."
        )
    if units not in ("hu", "mu"):
        raise InputError(f"units is {units!r}, but should be 'hu' or 'mu'.")
    if message := plausibility.radians(geometry):
        warn(message)
    # Slices make one scan together, and each volume makes its own.
    stacked = (-1, *shape) if geometry.detector_rows else (1, -1, *shape)
    stacks = sinogram.detach().reshape(stacked).float().cpu().numpy()
    orders = Orders.of(repair)
    noise = told_noise(photons or None, electronic_noise)
    method = load_method(model, sinogram.device, Path(weights) if weights else None, **options)
    slices: list[Array] = []
    job = Job(method, sinogram.device, backend)
    for stack in stacks:
        scan = ScanData("sinogram", geometry, len(stack), stack.__getitem__, noise)
        solved, judge = job.run(prepare(scan, orders, examine=orders.repair), units)
        slices.extend(solved)
        if judge.verdict.faults:
            warn(f"{scan.name}: {judge.verdict}")
    image = torch.from_numpy(np.stack(slices)).to(sinogram.device)
    image = image.reshape(*sinogram.shape[: -len(shape)], *geometry.image_shape)
    return to_hu(image) if units == "hu" else image
