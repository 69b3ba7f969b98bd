"""The lesion test on a measured scan: the projections of faint discs are added to its data."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ctcli.evaluation import lesions
from ctcli.evaluation.lesions import Lesion, Spacing
from ctcli.imaging.volume import Array
from ctcli.measured.pilot import main_material
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import load_method
from ctcli.projector import Projector
from ctcli.reconstruction.chunks import Solution
from ctcli.reconstruction.job import Job

_PIXEL = 0.75  # mm: a sample's lesions are as many pixels wide as a patient's are at this size
_MOST_SLICES = 10
_EVEN = 0.25  # of the main material's attenuation: what is this close to it can hold a lesion


@dataclass(frozen=True)
class MeasuredLesions:
    """The lesions in some slices. Their contrast counts in thousandths of the `material`.

    Where slices are solved together, each is a ball about its disc. `spacing` is a pixel's size,
    and `height` a slice's, in the lesions' own mm.
    """

    planned: dict[int, list[Lesion]]
    material: float
    spacing: Spacing
    height: float

    @classmethod
    def of(cls, dense: Prepared, job: Job, seed: int) -> "MeasuredLesions":
        """Place them where FBP of all views shows the main material, the same for every method."""
        scan, geometry = dense.scan, dense.scan.geometry
        zoom = 1.0 if scan.corrected else _PIXEL / geometry.pixel
        spacing = zoom * geometry.pixel_size[0], zoom * geometry.pixel_size[1]
        height = zoom * (geometry.slice_spacing or scan.row_spacing * dense.has_adjacent_rows)
        count = min(dense.slices, _MOST_SLICES)
        if height:  # no two balls may touch
            count = max(1, min(count, int(dense.slices * height / (lesions.DIAMETERS[1] + 2))))
        chosen = [scan.image_slices[int((n + 0.5) * dense.slices / count)] for n in range(count)]
        job = replace(job, method=load_method("fbp", job.device))
        images = _slices(job.solve(dense, job.plan(dense)), chosen)
        images = {index: ndimage.gaussian_filter(image, 1) for index, image in images.items()}
        material = max(main_material(np.stack([*images.values()])), 1e-12)
        (low, high), planned = lesions.SOFT_TISSUE, {}
        for index, image in images.items():
            hu = (low + high + (high - low) * (image / material - 1) / _EVEN) / 2
            as_tissue = hu.astype(np.float32)
            if found := lesions.plan(as_tissue, spacing, np.random.default_rng([seed, index, 1])):
                planned[index] = found
        return cls(planned, material, spacing, height)

    def kept(self, solution: Solution) -> dict[int, Array]:
        """Those of a chunk's slices that have lesions."""
        return _slices([solution], self.planned)

    def recovered(self, job: Job, few: Prepared, plain: dict[int, Array]) -> list[float]:
        """The share of each one's contrast that comes back. `plain` are the slices without them."""
        if not self.planned:
            return []
        scan, job = few.scan, job.without_uncertainty()
        projector = Projector(scan.geometry, job.backend)
        if scan.is_volume:
            added = projector(
                np.stack([*map(self._image(projector), range(scan.geometry.slice_count))])
            )
            rays = added.__getitem__
        else:
            rays = lambda row: projector(self._image(projector)(row))  # noqa: E731
        marked = replace(few, scan=replace(scan, source=lambda row: scan.read(row) + rays(row)))
        images = _slices(job.solve(marked, job.plan(marked, whole=True)), self.planned)
        return [
            share * 1000 / self.material
            for index, planned in self.planned.items()
            for share in lesions.recovered(images[index], plain[index], planned, self.spacing)
        ]

    def _image(self, projector: Projector) -> Callable[[int], Array]:
        """The function that gives one slice of the lesions alone, in attenuation per mm."""
        shape = projector.geometry.image_size

        def image(index: int) -> Array:
            total = np.zeros(shape, np.float32)
            for middle, planned in self.planned.items():
                away = abs(index - middle) * self.height
                for lesion in planned if index == middle or self.height else ():
                    if away < lesion.diameter / 2:
                        disc = replace(lesion, diameter=(lesion.diameter**2 - 4 * away**2) ** 0.5)
                        total += disc.contrast * disc.mask(shape, self.spacing)
            return total * np.float32(self.material / 1000)

        return image


def _slices(solutions: Iterable[Solution], wanted: Collection[int]) -> dict[int, Array]:
    return {
        index: values.numpy().copy()
        for solution in solutions
        for index, values in zip(solution.chunk.kept.slices, solution.slices, strict=True)
        if index in wanted
    }
