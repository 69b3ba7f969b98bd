"""Training examples. Each is a pure function of its seed, which is what makes a resume exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ctcli.geometry import Geometry
from ctcli.imaging.noise import Noise, ray_variance
from ctcli.imaging.units import WATER
from ctcli.measured import truncation
from ctcli.measured.pairs import Pairs
from ctcli.models.problem import Hints, Problem
from ctcli.models.weights.training_range import TrainingRange, is_uneven
from ctcli.projector import Projector
from ctcli.projector.redundancy import scanned_arc
from ctcli.simulation import forward_model, geometry_for, resize
from ctcli.simulation.protocols import FineProjector
from ctcli.training import detectors, objects, scanners, solids
from ctcli.training.config import Samples
from ctcli.training.slices import Epochs, Slices

_SLAB = 8  # slices
_MADE_UP_SLABS = 0.3


@dataclass(frozen=True)
class Example:
    """A scan, and the image that it should give."""

    problem: Problem
    target: Tensor  # (slices, 1, rows, columns), in the problem's units


class Sampler:
    """Draws training examples from some slices."""

    def __init__(
        self,
        slices: Slices,
        samples: Samples,
        scanner: Geometry | None,
        device: torch.device,
        backend: str,
        pairs: Pairs | None = None,
        epochs: Epochs | None = None,
    ) -> None:
        self.pairs, self.epochs = pairs, epochs
        self.slices, self.samples, self.scanner = slices, samples, scanner
        self.device, self.backend = device, backend
        self.projector = lru_cache(16)(lambda geometry: Projector(geometry, self.backend))

    def draw(self, seed: Sequence[int], size: int, batch: int) -> Example:
        random = np.random.default_rng(list(seed))
        size, samples = min(size, self.slices.longest_side), self.samples

        def drawn(share: float) -> bool:
            """A share of 0 uses no random number, so that older runs resume as they were."""
            return bool(share and self.scanner is None and random.random() < share)

        ordered = self.epochs.numbers(seed) if self.epochs else []

        def choose() -> int:
            return ordered.pop(0) if ordered else self.slices.any_number(random, samples.balanced)

        if self.pairs:
            views = round(objects.log_uniform(random, *samples.views))
            return self.measured([choose() for _ in range(batch)], views)
        if self.slices.solids and drawn(samples.volumes):
            size = max(16, size // 2)
            projector, target, sinogram = self._slab(size, random)
        elif drawn(samples.exact):
            projector = self.projector(scanners.random_geometry(size, samples, random))
            target, sinogram = (
                v.to(self.device) for v in solids.ellipses(projector.geometry, random)
            )
        else:
            projector, target, sinogram = self._slices(
                size, batch, choose, drawn(samples.machined), random
            )

        unit: Tensor | float = WATER
        if self.scanner is None:  # as opaque as anything from a child to a large adult
            deepest = sinogram.amax(tuple(range(1, sinogram.ndim)), keepdim=True)
            unit = random.uniform(2.5, 8) / deepest.clamp(min=1)
        target, sinogram = target * unit, sinogram * unit
        scale = size / scanners.FULL_SIZE if self.scanner is None else 1
        if drawn(samples.flawed):
            return _flawed(projector, target, sinogram, self._noise(scale, random, 0.85), random)
        noise = self._noise(scale, random, samples.noisy)
        told = noise if random.random() < 0.6 else None
        if sinogram.ndim == 3 and drawn(samples.truncated):
            return _truncated(projector, target, sinogram, noise, random)
        return make_example(projector, target, sinogram, noise, told, random)

    def measured(self, numbers: list[int], views: int) -> Example:
        """Some slices with their own scans."""
        assert self.pairs is not None
        projector = self.projector(self.fitted(numbers[0], views))
        images = (self.slices.image(n)[None] * self.slices.unit(n) for n in numbers)
        target = torch.cat([resize(image, projector.geometry.image_size) for image in images])
        y = torch.from_numpy(np.stack([self.pairs.read(n, views) for n in numbers])).to(self.device)
        problem = Problem.of(projector, y, ray_variance(y, None))
        return Example(problem, target.to(self.device)[:, None] / problem.scale)

    def _slices(
        self, size: int, batch: int, choose: Callable[[], int], machined: bool, random: Generator
    ) -> tuple[Projector, Tensor, Tensor]:
        if self.scanner is None:
            geometry = scanners.random_geometry(size, self.samples, random)
        else:
            views = round(objects.log_uniform(random, *self.samples.views))
        originals = []
        for item in range(batch):
            number = 0 if machined else choose()
            image = (
                solids.solid(1, 2 * size, random)[0]
                if machined
                else self._object(number, size, random)
            )
            originals.append(image[None].to(self.device))
            if self.scanner is not None and item == 0:
                geometry = self.fitted(number, views)
        projector, shape = self.projector(geometry), geometry.image_size
        target = torch.cat([resize(image, shape) for image in originals]).clamp(min=0)
        if random.random() >= self.samples.mismatched and not machined:
            return projector, target, projector(target)
        source = target
        if all(image.shape[-1] >= 1.5 * shape[1] for image in originals):
            source = torch.cat([resize(image, (2 * shape[0], 2 * shape[1])) for image in originals])
            target = resize(source, shape)
        return projector, target, scanners.mismatched(geometry, source, random, self.backend)

    def _slab(self, size: int, random: Generator) -> tuple[Projector, Tensor, Tensor]:
        """A few slices about the orbit's plane, from voxels half as large where the data allow."""
        projector = self.projector(scanners.random_cone(size, _SLAB, self.samples, random))
        if self.samples.machined and random.random() < _MADE_UP_SLABS:
            source = solids.solid(2 * _SLAB, 2 * size, random)
        else:
            zoom = int(random.choice([1, 2]))
            source = self.slices.any_slab(zoom * _SLAB, zoom * size, random)
            if source.shape[-1] < 1.4 * size:
                source = source[:_SLAB]
            if random.random() < 0.5:
                source = source * objects.outline(source.shape[-1], random)
        source = source.to(self.device)
        if len(source) < 2 * _SLAB:
            target = resize(source[:_SLAB], (size, size)).clamp(min=0)[None]
            protocol = "realistic" if random.random() < 0.6 else "ideal"
            sinogram = forward_model(projector, protocol)(target)
        else:
            source = resize(source, (2 * size, 2 * size)).clamp(min=0)[None]
            fine = projector.geometry.model_copy(
                update={"slice_count": 2 * _SLAB, "slice_spacing": 0.5}
            )
            sinogram = FineProjector(fine, int(random.choice([2, 3])), self.backend)(source[0])[
                None
            ]
            target = torch.nn.functional.avg_pool3d(source, 2)
        # The slab's two faces are cuts that no object has, so the rays near them fit the voxels.
        inner = np.abs(projector.geometry.row_heights()) < _SLAB / 2 - 1.4
        inner_rows = torch.from_numpy(inner).to(self.device)[:, None, None]
        return projector, target, torch.where(inner_rows, sinogram, projector(target))

    def fitted(self, number: int, views: int) -> Geometry:
        """The one scanner, over the field that `simulate` and `evaluate` give this slice."""
        assert self.scanner is not None
        scanner, volume = self.scanner, self.slices.volume_of(number)
        if self.pairs:
            return geometry_for(
                volume,
                self.pairs.with_views(views),
                min(max(scanner.image_size), max(volume.shape[1:])),
            )
        scanner = scanner if views == scanner.views else scanner.replace(views=views)
        if not (volume.pixel_size or scanner.fit_to_field):
            return scanner
        own = geometry_for(volume, scanner)
        return scanner.replace(
            pixel_size=(np.multiply(own.image_size, own.pixel_size) / scanner.image_size).tolist()
        )

    def _object(self, number: int, size: int, random: Generator) -> Tensor:
        image = self.slices.image(number)
        if self.scanner is not None:
            return objects.turned(image, random)
        image = objects.crop(image, size, random)
        return (
            objects.synthetic(size, random, image)
            if random.random() < self.samples.synthetic
            else image
        )

    def _noise(self, scale: float, random: Generator, share: float) -> Noise:
        if random.random() >= share:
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


def _flawed(
    projector: Projector, image: Tensor, clean: Tensor, noise: Noise, random: Generator
) -> Example:
    values = clean.cpu().numpy()
    error = detectors.smooth_errors(values, random)
    image = image + detectors.lasting_shading(
        projector, torch.from_numpy(error).to(clean.device), image
    )
    y = torch.from_numpy(detectors.measured(values + error, noise, random)).to(clean.device)
    variance = detectors.misjudged(ray_variance(y, noise if noise.photons else None), random)
    problem = Problem.of(projector, y, variance)
    return Example(problem, image.clamp(min=0)[:, None] / problem.scale)


def _truncated(
    projector: Projector, image: Tensor, clean: Tensor, noise: Noise, random: Generator
) -> Example:
    """A detector that sees part of the image, with the first guess that a reconstruction makes."""
    geometry = projector.geometry
    cut = round(geometry.detector_count * (1 - random.uniform(0.4, 0.65)) / 2)
    geometry = geometry.model_copy(update={"detector_count": geometry.detector_count - 2 * cut})
    example = make_example(
        Projector(geometry, projector.backend), image, clean[..., cut:-cut], noise, None, random
    )
    y = clean[..., cut:-cut]
    material = max(truncation.material_of(y[0].cpu().numpy(), geometry), 1e-6)
    guess = truncation.Extension.to(geometry.image_radius, geometry, material).first_guess(
        y, geometry
    )
    return replace(example, problem=replace(example.problem, hints=Hints(first_guess=guess)))
