"""Training examples. Each is a pure function of its seed, which is what makes a resume exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise, ray_variance
from ctcli.imaging.units import WATER, to_attenuation
from ctcli.imaging.volume import Volume
from ctcli.models.problem import Problem
from ctcli.models.weights.training_range import TrainingRange, is_uneven
from ctcli.projector import Projector
from ctcli.projector.redundancy import scanned_arc
from ctcli.simulation import resize
from ctcli.training import objects, scanners
from ctcli.training.config import Samples

_KEPT_SLICES = 2048


@dataclass(frozen=True)
class Example:
    """A scan, and the image that it should give."""

    problem: Problem
    target: Tensor  # (slices, 1, rows, columns), in the problem's units


class Slices:
    """Every slice of some volumes, in units of water, decoded on first use."""

    def __init__(self, volumes: list[Volume]) -> None:
        self.places = [(volume, index) for volume in volumes for index in range(len(volume))]
        self.longest_side = max(max(volume.shape[1:]) for volume in volumes)
        self.image = lru_cache(_KEPT_SLICES)(self._read)
        if small := next((volume for volume in volumes if min(volume.shape[1:]) < 16), None):
            raise InputError(
                f"{small.name}: the images are under 16 pixels a side, too small to train on."
            )

    def __len__(self) -> int:
        return len(self.places)

    def _read(self, number: int) -> Tensor:
        volume, index = self.places[number]
        return torch.from_numpy(to_attenuation(volume.read(index)) / WATER)


class Sampler:
    """Draws training examples from some slices."""

    def __init__(
        self,
        slices: Slices,
        samples: Samples,
        scanner: Geometry | None,
        device: torch.device,
        backend: str,
    ) -> None:
        self.slices, self.samples, self.scanner = slices, samples, scanner
        self.device, self.backend = device, backend
        self._projector = lru_cache(16)(lambda geometry: Projector(geometry, backend))

    def draw(self, seed: Sequence[int], size: int, batch: int) -> Example:
        random = np.random.default_rng(list(seed))
        size = min(size, self.slices.longest_side)
        if self.scanner is None:
            geometry = scanners.random_geometry(size, self.samples, random)
        else:
            geometry = self.with_views(round(objects.log_uniform(random, *self.samples.views)))
        projector, shape = self._projector(geometry), geometry.image_size
        originals = [self._object(size, random)[None].to(self.device) for _ in range(batch)]
        target = torch.cat([resize(image, shape) for image in originals]).clamp(min=0)
        if random.random() < self.samples.mismatched:
            fine = (2 * shape[0], 2 * shape[1])
            if all(image.shape[-1] >= 1.5 * shape[1] for image in originals):
                source = torch.cat([resize(image, fine) for image in originals])
                target = resize(source, shape)
            else:
                source = target
            sinogram = scanners.mismatched(geometry, source, random, self.backend)
        else:
            sinogram = projector(target)

        unit: Tensor | float = WATER
        if self.scanner is None:  # as opaque as anything from a child to a large adult
            unit = random.uniform(2.5, 8) / sinogram.amax((1, 2), keepdim=True).clamp(min=1)
        noise = self._noise(shape[1] / scanners.FULL_SIZE if self.scanner is None else 1, random)
        told = noise if random.random() < 0.6 else None
        return make_example(projector, target * unit, sinogram * unit, noise, told, random)

    def with_views(self, views: int) -> Geometry:
        assert self.scanner is not None
        return self.scanner if views == self.scanner.views else self.scanner.replace(views=views)

    def _object(self, size: int, random: Generator) -> Tensor:
        image = self.slices.image(int(random.integers(len(self.slices))))
        if self.scanner is not None:
            return objects.turned(image, random)
        image = objects.crop(image, size, random)
        return (
            objects.synthetic(size, random, image)
            if random.random() < self.samples.synthetic
            else image
        )

    def _noise(self, scale: float, random: Generator) -> Noise:
        if random.random() >= self.samples.noisy:
            return Noise()
        # Fewer photons on a crop's fewer, wider pixels leave the same noise in the image.
        photons = objects.log_uniform(random, *self.samples.photons) * scale
        return Noise(photons=photons, electronic_noise=10 * scale * (random.random() < 0.3))

    def trained_for(self) -> TrainingRange:
        samples, scanner = self.samples, self.scanner
        shared = {
            "views": samples.views,
            "least_photons": samples.photons[0] if samples.noisy else None,
        }
        if scanner is not None:
            own = {"image_size": (max(scanner.image_size),) * 2, "beams": (scanner.beam,)}
            angles = {"least_arc": scanned_arc(scanner), "uneven_angles": is_uneven(scanner)}
        else:
            own = {"image_size": scanners.image_sizes(samples), "beams": ("fan", "parallel")}
            angles = {
                "least_arc": scanners.least_arc(samples),
                "uneven_angles": samples.unusual > 0,
            }
        return TrainingRange.model_validate(shared | own | angles)


def make_example(
    projector: Projector,
    attenuation: Tensor,
    clean: Tensor,
    noise: Noise,
    told: Noise | None,
    random: Generator,
) -> Example:
    """An Example from clean line integrals. The network is told the dose `told`."""
    sinogram = torch.from_numpy(noise.add(clean.cpu().numpy(), random)).to(clean.device)
    problem = Problem.of(projector, sinogram, ray_variance(sinogram, told))
    return Example(problem, attenuation[:, None] / problem.scale)
