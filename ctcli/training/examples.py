"""These functions turn an image and its clean line integrals into a training example."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise, ray_variance
from ctcli.measured.repairs import truncation
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector
from ctcli.training import detectors, spectral


@dataclass(frozen=True)
class Example:
    """A scan, and the image that it should give."""

    problem: Problem
    target: Tensor  # (slices, 1, rows, columns), in the problem's units
    counted: Tensor | None = None  # what each pixel counts for in the loss, if they differ

    def converted(self, convert: Callable[[Any], Any], projector: Any) -> "Example":
        """A copy with a function applied to each of its arrays, and with another operator."""

        def of(holder: Any, *names: str) -> dict[str, Any]:
            values = {name: getattr(holder, name) for name in names}
            return {name: convert(value) for name, value in values.items() if value is not None}

        hints = replace(self.problem.hints, **of(self.problem.hints, "first_guess"))
        arrays = of(self.problem, "y", "variance", "scale")
        problem = replace(self.problem, projector=projector, hints=hints, **arrays)
        return replace(self, problem=problem, **of(self, "target", "counted"))

    def on(self, device: torch.device, backend: str) -> "Example":
        """A copy on a device, from one that holds tensors or arrays."""
        projector = self.problem.projector
        projector = (
            projector if projector.backend == backend else Projector(projector.geometry, backend)
        )
        return self.converted(lambda values: torch.as_tensor(values, device=device), projector)

    def error(self, image: Tensor) -> Tensor:
        """An image's mean squared error."""
        if self.counted is None:
            return functional.mse_loss(image, self.target)
        return ((image - self.target).square() * self.counted).sum() / self.counted.sum()

    def denser(self, factors: list[float]) -> "Example":
        """Multiply each image's attenuation by a factor. Only the problem's `scale` changes."""
        scale = self.problem.scale
        scale = scale * scale.new_tensor(factors).view_as(scale)
        return replace(self, problem=replace(self.problem, scale=scale))


def make_example(
    projector: Projector,
    attenuation: Tensor,
    clean: Tensor,
    noise: Noise,
    told: Noise | None,
    random: Generator,
    needs_repair: bool = False,
) -> Example:
    """Add noise to clean line integrals, and repair any metal. The network is told `told`."""
    sinogram = torch.from_numpy(noise.add(clean.cpu().numpy(), random)).to(clean.device)
    rays = sinogram, ray_variance(sinogram, told), Hints()
    problem = Problem.of(
        projector, *(spectral.repaired(projector, attenuation, *rays) if needs_repair else rays)
    )
    return Example(problem, attenuation[:, None] / problem.scale)


def flawed_example(
    projector: Projector, image: Tensor, clean: Tensor, noise: Noise, random: Generator
) -> Example:
    """Make an example with a real detector's flaws and a misjudged noise level."""
    values = clean.cpu().numpy()
    error = detectors.smooth_errors(values, random)
    image = image + detectors.lasting_shading(
        projector, torch.from_numpy(error).to(clean.device), image
    )
    y = torch.from_numpy(detectors.measured(values + error, noise, random)).to(clean.device)
    variance = detectors.misjudged(ray_variance(y, noise if noise.photons else None), random)
    problem = Problem.of(projector, y, variance)
    return Example(problem, image.clamp(min=0)[:, None] / problem.scale)


def truncated_example(
    projector: Projector, image: Tensor, clean: Tensor, noise: Noise, random: Generator
) -> Example:
    """Make an example that is wider than its detector, with a reconstruction's first guess."""
    geometry = narrowed(projector.geometry, random)
    cut = (projector.geometry.detector_count - geometry.detector_count) // 2
    y = clean[..., cut:-cut]
    example = make_example(Projector(geometry, projector.backend), image, y, noise, None, random)
    hints = Hints(first_guess=first_guess(y, geometry))
    return replace(example, problem=replace(example.problem, hints=hints))


def narrowed(geometry: Geometry, random: Generator) -> Geometry:
    """The scanner with only about the middle half of its detector's columns."""
    cut = round(geometry.detector_count * (1 - random.uniform(0.4, 0.65)) / 2)
    return geometry.cropped(columns=range(cut, geometry.detector_count - cut))


def first_guess(y: Tensor, geometry: Geometry) -> Tensor | None:
    """What a reconstruction starts from, where the object is wider than the detector."""
    row = y[0, y.shape[1] // 2] if geometry.detector_rows else y[0]
    material = truncation.material_of(row.cpu().numpy(), geometry.as_fan())
    extension = truncation.Extension.to(geometry.image_radius, geometry, material)
    return extension.first_guess(y, geometry)
