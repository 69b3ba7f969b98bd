"""Other programs' reconstructions as methods that an experiment can score."""

import tempfile
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.astra_peer import Astra
from ctcli import Projector
from ctcli.models.problem import Problem
from ctcli.models.registry import Method

SWEEPS = 20
# Not yet tuned. Run `python -m benchmarks.tune DATA/ct/val svmbir` before publishing its scores.
SHARPNESS = 0.0
SNR_DB = 45.0
EXPONENT = 1.1

_CACHE = tempfile.TemporaryDirectory()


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
        delta_channel=problem.ray_spacing,
        delta_pixel=1.0,
        roi_radius=geometry.image_radius / geometry.pixel,
        sharpness=SHARPNESS,
        snr_db=SNR_DB,
        p=EXPONENT,
        max_iterations=200,
        num_threads=torch.get_num_threads(),
        svmbir_lib_path=_CACHE.name,
        verbose=0,
    )
    return torch.from_numpy(np.ascontiguousarray(image))[None]


def astra_sart() -> Method:
    return Method("ASTRA SART", _astra_sart, identity=f"astra sart {SWEEPS}")


def svmbir() -> Method:
    """For a parallel beam."""
    return Method("svmbir", _svmbir, identity=f"svmbir {SHARPNESS} {SNR_DB} {EXPONENT}")


def strip_model(projector: Projector, protocol: str) -> Callable[[Tensor], Tensor]:
    """ASTRA's areas of overlap between beams and square pixels, as a condition's forward model."""
    return lambda images: torch.from_numpy(
        np.stack([Astra(projector.geometry, "strip").project(image) for image in images.numpy()])
    )
