"""The parts of a stage, for slices and for volumes: a data step, and a U-Net with a memory."""

import math
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from ctcli.base.runtime import layer_type, mixed_precision
from ctcli.base.settings import Count, Natural, Settings
from ctcli.models import data_step
from ctcli.models.anyview.ray_trust import RayTrust
from ctcli.models.layers.basics import conv, crop_like, fold, unfold, with_detail, zeroed
from ctcli.models.layers.res_unet import ResUNet
from ctcli.models.network import Unrolled, Widths
from ctcli.models.problem import Problem

GAIN = 0.05
WEDGE_ITERATIONS = 150  # the iterations of `tv` that fill in a short arc's missing wedge
_CONDITIONS = 32
_PIXELS_AT_ONCE = 2**18


class Config(Settings):
    """The network's size, and its stages and iterations at the default quality."""

    channels: Widths = (32, 48, 64, 96)
    memory: Count = 3  # what one stage hands to the next, in channels at full size
    stages: Count = 8
    iterations: Count = 4
    neighbours: Annotated[Natural, Field(le=4)] = 0  # slices on either side, in a volume
    robust: bool = False  # whether it weighs each ray by how well it can be fitted
    closing: bool = False  # whether a slice ends with a data step
    directions: bool = False  # whether a slice's sparsity counts distinct directions, or views
    fine_stages: Natural = 0  # of the network for volumes, which it has if there are any
    coarse_stages: Count = 4  # of that network, on voxels twice as large
    volume_iterations: Count = 5  # in each of its data steps
    # Weights from before that network solve volumes as `earlier_volumes` describes.
    volume_network: bool = False
    volume_stages: Count | None = None
    planes: Annotated[Count, Field(le=3)] = 3


def depth(pixels_a_view: float) -> float:
    """The factor on the number of stages, for an image that is so many pixels wide a view."""
    return min(max((pixels_a_view / 8) ** 0.8, 0.75), 2.0)


class Stages(Unrolled):
    """The layers that all stages share, and the steps on either side of the U-Net."""

    def __init__(self, config: Config, unet: type[ResUNet] = ResUNet) -> None:
        super().__init__(config)
        self.embed = nn.Sequential(
            nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, _CONDITIONS), nn.SiLU()
        )
        self.trust = zeroed(nn.Linear(_CONDITIONS, 2))
        self.unet = unet(3 + config.memory, 1 + config.memory, config.channels, (2, 2), _CONDITIONS)
        inputs = 4 * (2 * config.neighbours + config.memory)
        self.beside = zeroed(conv(inputs, config.channels[0])) if config.neighbours else None
        self.ray_trust = RayTrust(_CONDITIONS) if config.robust else None

    def depth(self, problem: Problem) -> float:
        """A factor on the number of stages, which grows as the views get fewer."""
        return depth(problem.width / self._views(problem))

    def _views(self, problem: Problem) -> float:
        sampling = problem.sampling
        return sampling.effective_directions if self.config.directions else sampling.views

    def toward_data(
        self,
        problem: Problem,
        x: Tensor,
        stage: int,
        iterations: int | None,
        variance_factor: float = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The data step Aᵀ (A Aᵀ + Σ / τ² + εN)⁻¹ (y − A x), and this stage's conditioning vector.

        `variance_factor` is a factor on Σ.
        """
        condition = self.embed(_describe(problem, self._views(problem), stage))
        of_noise, of_model = self.trust(condition).exp().T.reshape(2, *problem.scale.shape)
        of_noise = variance_factor * of_noise
        damping = data_step.damping(problem, of_noise, of_model)
        residual = problem.y - problem.A(x)
        if self.ray_trust is not None:
            damping = damping * self.ray_trust(problem, residual, condition)
        # The first step starts from nothing, so it has the most to do.
        iterations = (iterations or self.config.iterations) * (1 if stage else 2)
        return data_step.fitted(problem, residual, damping, iterations, of_noise), condition

    def inputs(self, x: Tensor, step: Tensor, memory: Tensor, stage: int) -> Tensor:
        """Assemble the U-Net's input from some slices, their data step and their memory.

        Each stage sees them a quarter turn further, so that one set of weights acts as four.
        """
        seen = self.unet.pad(torch.cat([with_detail(x), step * (20 if stage else 0)], dim=1))
        return joined(fold(seen.rot90(stage, (2, 3)), 2), memory)

    def refine(
        self,
        x: Tensor,
        step: Tensor,
        memory: Tensor,
        condition: Tensor,
        stage: int,
        extra: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The U-Net's change to some slices of one system, and their next memory."""
        inputs = self.inputs(x, step, memory, stage)
        with mixed_precision(x.device):
            outputs = self.unet.features(inputs, condition, extra)
        return results(outputs, x, stage)

    def first_memory(self, x: Tensor) -> Tensor:
        return fold(self.unet.pad(x).expand(-1, self.config.memory, -1, -1), 2)


def results(outputs: Tensor, like: Tensor, stage: int) -> tuple[Tensor, Tensor]:
    """The U-Net's outputs as a change to some slices, and as their next memory."""
    change = crop_like(unfold(outputs[:, :4], 2).float().rot90(-stage, (2, 3)), like)
    # Both operations run several times faster on all channels, in channels-last layout.
    memory = outputs.tanh().permute(0, 2, 3, 1)[..., 4:].rot90(1, (1, 2)).contiguous()
    return change, memory.permute(0, 3, 1, 2)


def parts_of(volumes: Tensor, axis: int) -> list[slice]:
    """The index ranges that split a volume along `axis` into batches for the U-Net."""
    count = volumes.shape[axis]
    at_once = max(1, _PIXELS_AT_ONCE * count // volumes[0].numel())
    return [slice(first, min(first + at_once, count)) for first in range(0, count, at_once)]


def joined(*parts: Tensor) -> Tensor:
    """Concatenate along the channels, in the type and layout that a layer takes without a copy."""
    kind = layer_type(parts[0].device)
    return torch.cat([p.permute(0, 2, 3, 1).to(kind) for p in parts], dim=3).permute(0, 3, 1, 2)


def _describe(problem: Problem, views: float, stage: int) -> Tensor:
    """Eight numbers a slice that give the scan's sparsity, noise, sampling and arc, and the stage.

    Each is held to the range seen in training, and the stage saturates, so that any number may run.
    """
    sparsity = min(max(math.log(8 * views / problem.width), -2.0), 3.0)
    coarseness = min(max(math.log(problem.sampling.ray_spacing), -0.8), 1.2)
    missing = min(max(200 - problem.sampling.arc, 0) / 80, 1.5)
    progress = [float(stage == 0), 2 * math.exp(-stage / 2), 2 * math.exp(-stage / 6)]
    shared = [sparsity, 2 * coarseness, missing, *progress]
    variance = problem.mean(problem.noise()).flatten() / problem.sampling.rows_a_slice
    noise = torch.log10(variance / problem.width + 1e-6).clamp(max=0)
    own = torch.stack([(noise + 4) / 2, (noise + 3).clamp(min=0)], dim=1)
    return torch.cat([own.new_tensor(shared).expand(len(problem), -1), own], dim=1)
