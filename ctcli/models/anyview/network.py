"""One small unrolled network for any scan. A data step absorbs the geometry."""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.base.runtime import layer_type, mixed_precision
from ctcli.base.settings import Count, Natural, Settings
from ctcli.models import data_step
from ctcli.models.anyview.fine_detector import on_a_fitting_grid
from ctcli.models.anyview.ray_trust import RayTrust, without_impossible_rays
from ctcli.models.classical.tv import tv
from ctcli.models.layers.basics import conv, crop_like, fold, unfold, with_detail, zeroed
from ctcli.models.layers.res_unet import ResUNet
from ctcli.models.network import State, Unrolled, Widths
from ctcli.models.problem import Problem

_CONDITIONS = 32
_GAIN = 0.05
# More than a third, because the planes mostly mend different things. Chosen on volumes/val.
_OF_EACH_PLANE = 0.5
_FEWEST_SLICES = 16  # for the planes that stand upright
# Of `tv`, to start from. Thin structures need many, but training would spend its time on them.
_WEDGE_ITERATIONS, _VOLUME_ITERATIONS, _TRAINING_ITERATIONS = 150, 90, 30
# Factors on the stages and on the iterations.
_QUALITIES = {"fast": (0.5, 0.75), "default": (1, 1), "best": (2, 1.5)}
_PIXELS_AT_ONCE = 2**18


class Config(Settings):
    """The network's size, and its stages and iterations at the default quality."""

    channels: Widths = (32, 48, 64, 96)
    memory: Count = 3  # what one stage hands to the next, in channels at full size
    stages: Count = 8
    volume_stages: Count | None = None  # in a cone beam, if not as many
    iterations: Count = 4
    # A volume is seen in so many planes, and each slice with so many others on either side.
    planes: Annotated[Count, Field(le=3)] = 3
    neighbours: Annotated[Natural, Field(le=4)] = 0
    robust: bool = False  # whether it weighs each ray by how well it can be fitted


class AnyView(Unrolled):
    """Stages of a data step and a U-Net, which share one set of weights."""

    CONFIG = Config
    ADDED = ("beside.", "ray_trust.")
    INHERITED = ("planes", "neighbours", "robust", "stages", "volume_stages")

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.embed = nn.Sequential(
            nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, _CONDITIONS), nn.SiLU()
        )
        self.trust = zeroed(nn.Linear(_CONDITIONS, 2))
        self.unet = ResUNet(
            3 + config.memory, 1 + config.memory, config.channels, (2, 2), _CONDITIONS
        )
        beside = 4 * (2 * config.neighbours + config.memory)
        self.beside = zeroed(conv(beside, config.channels[0])) if config.neighbours else None
        self.ray_trust = RayTrust(_CONDITIONS) if config.robust else None

    def forward(self, problem: Problem, quality: str = "default") -> Tensor:
        if quality not in _QUALITIES:
            raise InputError(f"unknown quality '{quality}'. Choose from {', '.join(_QUALITIES)}.")
        if self.config.robust:
            problem = replace(problem, y=without_impossible_rays(problem))
        solve = partial(self._unroll, quality=quality)
        if self.training or problem.projector.geometry.is_cone:
            return solve(problem)
        return on_a_fitting_grid(solve, problem)

    def _unroll(self, problem: Problem, quality: str) -> Tensor:
        of_stages, of_iterations = _QUALITIES[quality]
        own = self.config.volume_stages if problem.projector.geometry.is_cone else None
        stages = max(1, round(of_stages * (own or self.config.stages) * self.depth(problem)))
        iterations = max(1, round(of_iterations * self.config.iterations))
        planes = 1 if quality == "fast" else self.config.planes
        state = self.start(problem, planes, round(of_stages * _VOLUME_ITERATIONS))
        for stage in progress.steps(stages):
            state = self.staged(problem, state, stage, iterations)
            # Or errors in the data would settle in the air, as worms.
            if problem.hints.real_detector or problem.projector.geometry.is_cone:
                state["x"] = state["x"].clamp(min=0)
        return state["x"]

    def depth(self, problem: Problem) -> float:
        """A factor on the number of stages. With fewer views, more of them keep paying."""
        return min(max((problem.width / problem.views / 8) ** 0.8, 0.75), 2.0)

    def start(self, problem: Problem, planes: int = 3, effort: int = _TRAINING_ITERATIONS) -> State:
        """The first state. `tv` fills what a short arc leaves unmeasured.

        A volume starts from `effort` iterations of it too, which gain more than stages would.
        It is seen in up to so many `planes`, each with a memory of its own.
        """
        if data_step.arc_of(problem) < 180:
            x = tv(problem, _WEDGE_ITERATIONS)
        elif problem.projector.geometry.is_cone and problem.hints.first_guess is None:
            x = tv(problem, effort)
        else:
            x = problem.start()
        if x.ndim == 4:
            return {"x": x, "memory": self._first_memory(x)}
        state = {"x": x}
        for axis in range(2, 2 + planes) if x.shape[2] >= _FEWEST_SLICES else (2,):
            state[f"memory{axis}"] = self._first_memory(_slices(x, axis).half())
        return state

    def _first_memory(self, x: Tensor) -> Tensor:
        return fold(self.unet.pad(x).expand(-1, self.config.memory, -1, -1), 2)

    def advance(
        self, problem: Problem, state: State, stage: int, iterations: int | None = None
    ) -> State:
        """x ← x + Aᵀ (A Aᵀ + Σ / τ² + εN)⁻¹ (y − A x), then x ← x + U-Net(x, that step, memory)."""
        condition = self.embed(_describe(problem, stage))
        of_noise, of_model = self.trust(condition).exp().T.reshape(2, *problem.scale.shape)
        damping = data_step.damping(problem, of_noise, of_model)
        residual = problem.y - problem.A(state["x"])
        if self.ray_trust is not None:
            damping = damping * self.ray_trust(problem, residual, condition)
        # The first step starts from nothing, so it has the most to do.
        iterations = (iterations or self.config.iterations) * (1 if stage else 2)
        step = data_step.fitted(problem, residual, damping, iterations, of_noise)
        del residual, damping
        x = state["x"] + step
        if x.ndim == 5:
            return self._refine_volume(x, step, state, condition, stage)
        each = zip(x.split(1), step.split(1), state["memory"].split(1), condition, strict=True)
        changes, memories = zip(*(self._refine(*given, stage) for given in each), strict=True)
        return {"x": torch.add(x, torch.cat(changes), alpha=_GAIN), "memory": torch.cat(memories)}

    def _refine(
        self,
        x: Tensor,
        step: Tensor,
        memory: Tensor,
        condition: Tensor,
        stage: int,
        beside: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The U-Net's change to some slices of one system, and their next memory."""
        # Each stage sees the image a quarter turn further, so that one set of weights acts as four.
        seen = self.unet.pad(torch.cat([with_detail(x), step * (20 if stage else 0)], dim=1))
        inputs = _joined(fold(seen.rot90(stage, (2, 3)), 2), memory)
        with mixed_precision(x.device):
            extra = None if beside is None or self.beside is None else self.beside(beside)
            outputs = self.unet.features(inputs, condition, extra)
        change = crop_like(unfold(outputs[:, :4], 2).float().rot90(-stage, (2, 3)), x)
        # On all channels, and with them last, both of these run several times faster.
        memory = outputs.tanh().permute(0, 2, 3, 1)[..., 4:].rot90(1, (1, 2)).contiguous()
        return change, memory.permute(0, 3, 1, 2)

    def _refine_volume(
        self, x: Tensor, step: Tensor, state: State, condition: Tensor, stage: int
    ) -> State:
        """With the changes to the axial, the coronal and the sagittal slices."""
        axes = [axis for axis in (2, 3, 4) if f"memory{axis}" in state]
        following, changed = {}, x.clone()
        for axis in axes:
            count, memories = x.shape[axis], []
            at_once = max(1, _PIXELS_AT_ONCE * count // x[0].numel())
            for system, first in product(range(len(x)), range(0, count, at_once)):
                part = slice(first, min(first + at_once, count))
                own, moved, out = (v[system].movedim(axis - 1, 0) for v in (x, step, changed))
                memory = state[f"memory{axis}"][system * count : (system + 1) * count]
                given = own[part], moved[part], memory[part], condition[system], stage
                change, after = self._refine(*given, self._neighbours(own, memory, part, stage))
                out[part].add_(change, alpha=_GAIN * (_OF_EACH_PLANE if axes[1:] else 1))
                memories.append(after.half())
            following[f"memory{axis}"] = torch.cat(memories)
        return following | {"x": changed}

    def _neighbours(self, slices: Tensor, memory: Tensor, part: slice, stage: int) -> Tensor | None:
        """How the slices on either side, and the nearest two's memory, differ from each one's."""
        reach = self.config.neighbours
        if not reach:
            return None
        count = part.stop - part.start

        def around(stack: Tensor, far: int) -> Tensor:
            places = torch.arange(part.start - far, part.stop + far, device=stack.device)
            return stack[places.clamp(0, len(stack) - 1)]

        near = fold(self.unet.pad(4 * around(slices, reach)).rot90(stage, (2, 3)), 2)
        own, kept = near[reach:-reach], around(memory, 1).float()
        others = (near[n : n + count] - own for n in range(2 * reach + 1) if n != reach)
        return _joined(*others, kept[:-2].lerp(kept[2:], 0.5) - kept[1:-1])


def _joined(*parts: Tensor) -> Tensor:
    """The channels of all, in the type and the layout that a layer takes without a copy."""
    kind = layer_type(parts[0].device)
    return torch.cat([p.permute(0, 2, 3, 1).to(kind) for p in parts], dim=3).permute(0, 3, 1, 2)


def _slices(volumes: Tensor, axis: int) -> Tensor:
    """(batch, 1, slices, rows, columns) as a batch of the slices across an axis."""
    return volumes.movedim(axis, 1).flatten(0, 1)


def _describe(problem: Problem, stage: int) -> Tensor:
    """(slices, 8): how sparse, noisy, coarse and incomplete the scan is, and how far along we are.

    Each is held to the range seen in training, and the stage saturates, so that any number may run.
    """
    sparsity = min(max(math.log(8 * problem.views / problem.width), -2.0), 3.0)
    coarseness = min(max(math.log(problem.ray_spacing), -0.8), 1.2)
    missing = min(max(200 - data_step.arc_of(problem), 0) / 80, 1.5)
    shared = [
        sparsity,
        2 * coarseness,
        missing,
        float(stage == 0),
        2 * math.exp(-stage / 2),
        2 * math.exp(-stage / 6),
    ]
    variance = problem.mean(problem.variance).flatten() / problem.rows_a_slice
    noise = torch.log10(variance / problem.width + 1e-6).clamp(max=0)
    own = torch.stack([(noise + 4) / 2, (noise + 3).clamp(min=0)], dim=1)
    return torch.cat([own.new_tensor(shared).expand(len(problem), -1), own], dim=1)
