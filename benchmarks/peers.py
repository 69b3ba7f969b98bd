"""Other programs' reconstructions as methods that an experiment can score."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.astra_peer import Astra
from benchmarks.common import middle_slices
from ctcli import Geometry, Projector
from ctcli.evaluation.trial import Condition
from ctcli.imaging.volume import Volume
from ctcli.models.methods import Method
from ctcli.models.problem import Problem

SCAN = Condition(Geometry.load("parallel"), protocol="realistic")
SWEEPS = 20

# svmbir's prior, from `python -m benchmarks.tune DATA/ct/val svmbir`. Its `sharpness` is left
# alone, because SNR_DB and THRESHOLD between them set the same thing.
SNR_DB = 54.0
EXPONENT = 1.0
THRESHOLD = 0.2
ITERATIONS = 150


def slices(volumes: list[Volume]) -> list[Volume]:
    """All of one pixel size, because svmbir takes minutes to build a matrix for each new one."""
    return [replace(one, pixel_size=SCAN.scanner.pixel_size) for one in middle_slices(volumes)]


def _astra_sart(problem: Problem) -> Tensor:
    geometry = problem.projector.geometry
    sinogram = problem.y[0, 0].numpy() * geometry.pixel
    return torch.from_numpy(
        Astra(geometry).solve("SART", sinogram, SWEEPS * geometry.views, MinConstraint=0)
    )[None, None]


def _svmbir(problem: Problem) -> Tensor:
    import svmbir

    geometry = problem.projector.geometry
    image = svmbir.recon(
        problem.y[0, 0, :, None].numpy(),
        -np.radians(geometry.view_angles()) - np.pi / 2,
        num_rows=geometry.image_size[0],
        num_cols=geometry.image_size[1],
        delta_channel=problem.sampling.ray_spacing,
        delta_pixel=1.0,
        roi_radius=geometry.image_radius / geometry.pixel,
        snr_db=SNR_DB,
        p=EXPONENT,
        T=THRESHOLD,
        # With its defaults for these four, it stops far from convergence on so few views.
        max_iterations=ITERATIONS,
        max_resolutions=3,
        stop_threshold=0.002,
        relax_factor=1.7,
        num_threads=torch.get_num_threads(),
        verbose=0,
    )
    return torch.from_numpy(np.ascontiguousarray(image))[None]


def astra_sart() -> Method:
    return Method("ASTRA SART", _astra_sart, identity=f"astra sart {SWEEPS}")


def svmbir() -> Method:
    """For a parallel beam. It keeps its matrices in ~/.cache/svmbir."""
    identity = f"svmbir {SNR_DB} {EXPONENT} {THRESHOLD} {ITERATIONS}"
    return Method("svmbir", _svmbir, identity=identity)


def strip_model(projector: Projector, protocol: str) -> Callable[[Tensor], Tensor]:
    """ASTRA's areas of overlap between beams and square pixels, as a condition's forward model."""
    return lambda images: torch.from_numpy(
        np.stack([Astra(projector.geometry, "strip").project(image) for image in images.numpy()])
    )


def in_a_circle(volume: Volume) -> Volume:
    """With air outside the circle that touches the image's sides."""
    side = volume.shape[1]
    inside = np.hypot(*np.indices(volume.shape[1:]) - (side - 1) / 2) < side / 2 - 2
    return replace(volume, source=lambda index: np.where(inside, volume.read(index), -1000))
