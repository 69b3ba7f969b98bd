"""These functions turn an image and its clean line integrals into a training example."""

from dataclasses import dataclass, replace

import torch
from numpy.random import Generator
from torch import Tensor

from ctcli.imaging.noise import Noise, ray_variance
from ctcli.measured.repairs import truncation
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector
from ctcli.training import detectors


@dataclass(frozen=True)
class Example:
    """A scan, and the image that it should give."""

    problem: Problem
    target: Tensor  # (slices, 1, rows, columns), in the problem's units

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
) -> Example:
    """Add noise to clean line integrals. The network is told the dose in `told`."""
    sinogram = torch.from_numpy(noise.add(clean.cpu().numpy(), random)).to(clean.device)
    problem = Problem.of(projector, sinogram, ray_variance(sinogram, told))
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
    geometry = projector.geometry
    cut = round(geometry.detector_count * (1 - random.uniform(0.4, 0.65)) / 2)
    geometry = geometry.cropped(columns=range(cut, geometry.detector_count - cut))
    y = clean[..., cut:-cut]
    example = make_example(Projector(geometry, projector.backend), image, y, noise, None, random)
    material = truncation.material_of(y[0].cpu().numpy(), geometry)
    guess = truncation.Extension.to(geometry.image_radius, geometry, material).first_guess(
        y, geometry
    )
    return replace(example, problem=replace(example.problem, hints=Hints(first_guess=guess)))
