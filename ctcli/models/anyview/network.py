"""One small unrolled network for any scan. A data step absorbs the geometry."""

from dataclasses import replace
from functools import partial
from itertools import product

import torch
from torch import Tensor

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.base.runtime import mixed_precision
from ctcli.models.anyview.fine_detector import LARGEST_SIDE, fitted_to_exact_data, on_a_fitting_grid
from ctcli.models.anyview.ray_trust import without_impossible_rays
from ctcli.models.anyview.stages import (
    GAIN,
    WEDGE_ITERATIONS,
    Config,
    Stages,
    depth,
    parts_of,
    results,
    slices_of,
)
from ctcli.models.anyview.undershoot import without_undershoot
from ctcli.models.anyview.volume_network import VolumeNetwork
from ctcli.models.classical.tv import tv
from ctcli.models.network import State
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost, Traits

# Each plane's weight exceeds a third, as the planes mend different things. Chosen on volumes/val.
_OF_EACH_PLANE = 0.5
_FEWEST_SLICES = 16  # coronal and sagittal passes need at least this many
# A volume starts from this many iterations of `tv`. Thin structures need many; training is short.
_VOLUME_ITERATIONS, _TRAINING_ITERATIONS = 90, 30
# Factors on the stages and on the iterations.
_QUALITIES = {"fast": (0.5, 0.75), "default": (1, 1), "best": (2, 1.5)}
# No U-Net follows the closing data step to take its noise out. Chosen on ct/val.
_CLOSING_VARIANCE_FACTOR = 16.0

_COST = Cost(7.4, 13.2, 9, 6, 1, 68, {"fast": 0.5, "best": 2.3}, depth, planes=180, on_a_gpu=1)
_ON_SLICES = replace(_COST, passes=0.6, first_pairs=0, planes=45, finest_side=LARGEST_SIDE)
_IN_PLANES = Cost(10, 14.2, 7, 6, 2, 98, {"fast": 0.35, "best": 2.3}, depth, planes=75)


@Traits(_COST, _ON_SLICES, _IN_PLANES, takes_first_guess=True)
class AnyView(Stages):
    """Stages of a data step and a U-Net, which share one set of weights.

    A volume goes to the network for volumes, or else is seen in three planes.
    """

    CONFIG = Config
    ADDED = ("beside.", "ray_trust.", "volumes.")
    INHERITED = tuple(Config.model_fields.keys() - {"channels", "memory", "iterations"})

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.volumes = VolumeNetwork(config) if config.volume_network else None

    def adopt(self, tensors: dict[str, Tensor]) -> None:
        """A new network for volumes starts as a copy of the one for slices."""
        super().adopt({f"volumes.{name}": tensor for name, tensor in tensors.items()} | tensors)

    def _volume_network(self, problem: Problem) -> VolumeNetwork | None:
        """The network for volumes. It would draw a real detector's small errors as structure."""
        fitting = problem.sampling.is_volume and not problem.hints.real_detector
        return self.volumes if fitting else None

    def forward(self, problem: Problem, quality: str = "default") -> Tensor:
        if quality not in _QUALITIES:
            raise InputError(f"unknown quality '{quality}'. Choose from {', '.join(_QUALITIES)}.")
        if self.config.robust:
            problem = replace(problem, y=without_impossible_rays(problem))
        solve = partial(self._unroll, quality=quality)
        if self.training:
            return solve(problem)
        if problem.sampling.is_volume:
            image = solve(problem)
            return fitted_to_exact_data(problem, image) if self.config.closing else image
        image = on_a_fitting_grid(solve, problem)
        # It is the closing step that rings, so weights without one keep the image that they gave.
        return without_undershoot(image) if self.config.closing else image

    def _unroll(self, problem: Problem, quality: str) -> Tensor:
        of_stages, of_iterations = _QUALITIES[quality]
        in_planes = problem.sampling.is_volume and not self._volume_network(problem)
        own = self.config.volume_stages if in_planes else None
        stages = max(1, round(of_stages * (own or self.config.stages) * self.depth(problem)))
        iterations = max(1, round(of_iterations * self.config.iterations))
        planes = 1 if quality == "fast" else self.config.planes
        state = self.start(problem, planes, of_stages)
        for stage in progress.steps(stages):
            state = self.staged(problem, state, stage, iterations)
            # Enforce non-negativity, or data errors appear as streaks in the air.
            if problem.hints.real_detector or problem.sampling.is_volume:
                state["x"] = state["x"].clamp(min=0)
        if not self.config.closing or problem.sampling.is_volume:
            return state["x"]
        # A closing data step restores contrast that the last U-Net took from faint features.
        step, _ = self.toward_data(problem, state["x"], stages, 1, _CLOSING_VARIANCE_FACTOR)
        return state["x"] + step

    def start(self, problem: Problem, planes: int = 3, effort: float | None = None) -> State:
        """Make the first state. On a short arc, `tv` fills in the missing wedge.

        A volume starts from `tv` too, with `effort` times its usual iterations, or fewer to train.
        It is processed in up to `planes` orientations, each with a memory of its own.
        """
        if volumes := self._volume_network(problem):
            return volumes.start(problem, effort)
        if problem.sampling.arc < 180:
            x = tv(problem, WEDGE_ITERATIONS)
        elif problem.sampling.is_volume and problem.hints.first_guess is None:
            x = tv(problem, round(effort * _VOLUME_ITERATIONS) if effort else _TRAINING_ITERATIONS)
        else:
            x = problem.start()
        if x.ndim == 4:
            return {"x": x, "memory": self.first_memory(x)}
        state = {"x": x}
        for axis in range(2, 2 + planes) if x.shape[2] >= _FEWEST_SLICES else (2,):
            state[f"memory{axis}"] = self.first_memory(slices_of(x, axis).half())
        return state

    def advance(
        self, problem: Problem, state: State, stage: int, iterations: int | None = None
    ) -> State:
        """x ← x + Aᵀ (A Aᵀ + Σ / τ² + εN)⁻¹ (y − A x), then x ← x + U-Net(x, that step, memory)."""
        if volumes := self._volume_network(problem):
            return volumes.advance(problem, state, stage, iterations)
        step, condition = self.toward_data(problem, state["x"], stage, iterations)
        x = state["x"] + step
        if x.ndim == 5:
            return self._refine_in_planes(x, step, state, condition, stage)
        each = zip(x.split(1), step.split(1), state["memory"].split(1), condition, strict=True)
        changes, memories = zip(*(self._refine(*given, stage) for given in each), strict=True)
        return {"x": torch.add(x, torch.cat(changes), alpha=GAIN), "memory": torch.cat(memories)}

    def _refine(
        self,
        x: Tensor,
        step: Tensor,
        memory: Tensor,
        condition: Tensor,
        stage: int,
        neighbours: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The U-Net's change to some slices of one system, and their next memory."""
        inputs = self.inputs(x, step, memory, stage)
        with mixed_precision(x.device):
            extra = None if neighbours is None or self.beside is None else self.beside(neighbours)
            outputs = self.unet.features(inputs, condition, extra)
        return results(outputs, x, stage)

    def _refine_in_planes(
        self, x: Tensor, step: Tensor, state: State, condition: Tensor, stage: int
    ) -> State:
        """Apply the U-Net to the axial, coronal and sagittal slices, and add up its changes."""
        axes = [axis for axis in (2, 3, 4) if f"memory{axis}" in state]
        following, changed = {}, x.clone()
        for axis in axes:
            count, key = x.shape[axis], f"memory{axis}"
            # Only training comes back to an earlier state, so otherwise its memory is freed early.
            before = state[key] if self.training else state.pop(key)
            for system, part in product(range(len(x)), parts_of(x, axis)):
                own, moved, out = (v[system].movedim(axis - 1, 0) for v in (x, step, changed))
                memory = before[system * count : (system + 1) * count]
                given = own[part], moved[part], memory[part], condition[system], stage
                change, after = self._refine(*given, self.neighbours(own, memory, part, stage))
                out[part].add_(change, alpha=GAIN * (_OF_EACH_PLANE if axes[1:] else 1))
                if key not in following:
                    following[key] = before.new_empty(len(before), *after.shape[1:])
                following[key][system * count :][part] = after
        return following | {"x": changed}
