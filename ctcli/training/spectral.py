"""A tube's spectrum and metal implants in training scans, and the repair that a scan then gets."""

from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor

from ctcli.imaging.units import WATER
from ctcli.measured.repairs.metal_trace import Trace
from ctcli.models.problem import Hints
from ctcli.projector import Projector
from ctcli.simulation import implants
from ctcli.simulation.spectrum import line_integrals
from ctcli.training.config import Samples


def _body(images: Tensor) -> float:
    """The attenuation of the images' main material."""
    return max(float(images[images >= images.mean()].median()), 1e-12)


def with_beam(
    projector: Projector, images: Tensor, clean: Tensor, samples: Samples, random: Generator
) -> tuple[Tensor, bool]:
    """Clean line integrals with the run's spectrum and implants, and whether they need repair.

    The main material is taken to be water, which sets the size of a pixel.
    """
    has_metal = bool(samples.metal) and random.random() < samples.with_metal
    if not (has_metal or samples.kvp):
        return clean, False
    zoom, metal = _body(images) / WATER, None
    if has_metal:
        spacing = tuple(zoom * axis.spacing for axis in projector.geometry.grid.axes)
        placed = [
            implants.place(image, spacing, samples.metal, random) for image in images.cpu().numpy()
        ]
        metal = torch.stack([*map(torch.from_numpy, placed)]).to(images.device)
    hardened = line_integrals(lambda x: zoom * projector(x), images / zoom, metal, samples.kvp)
    return clean + hardened - projector(images), has_metal and bool(samples.kvp)


def repaired(
    projector: Projector, images: Tensor, y: Tensor, variance: Tensor, hints: Hints
) -> tuple[Tensor, Tensor, Hints]:
    """The data, their variance and the hints as a method gets them, with the metal taken out."""
    if trace := Trace.of(projector, y, variance, hints, _body(images)):
        return trace.data, trace.variance, replace(hints, noisiest=trace.noisiest)
    return y, variance, hints
