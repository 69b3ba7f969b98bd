"""The network for a cone beam. It starts from `tv`, and passes over the volume once a stage."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ctcli.base.runtime import mixed_precision
from ctcli.models.anyview.stages import (
    GAIN,
    WEDGE_ITERATIONS,
    Config,
    Stages,
    parts_of,
    results,
    slices_of,
)
from ctcli.models.classical.tv import tv
from ctcli.models.layers.stack_unet import StackUNet
from ctcli.models.network import State
from ctcli.models.problem import Problem

# A volume starts from this many iterations of `tv`. Thin structures need many; training is short.
_ITERATIONS, _TRAINING_ITERATIONS = 60, 40
# Its weights start as those for slices, whose first stages smooth away what `tv` has found.
_SKIPPED_STAGES = 4


class VolumeNetwork(Stages):
    """The stages for slices, with a U-Net in which each slice's features meet its neighbours'."""

    unet: StackUNet

    def __init__(self, config: Config) -> None:
        super().__init__(config, StackUNet)

    def start(self, problem: Problem, effort: float | None = None) -> State:
        iterations = round(effort * _ITERATIONS) if effort else _TRAINING_ITERATIONS
        x = tv(problem, WEDGE_ITERATIONS if problem.sampling.arc < 180 else iterations)
        return {"x": x, "memory": self.first_memory(torch.zeros_like(slices_of(x, 2).half()))}

    def advance(
        self, problem: Problem, state: State, stage: int, iterations: int | None = None
    ) -> State:
        stage += _SKIPPED_STAGES
        step, condition = self.toward_data(problem, state["x"], stage, iterations)
        x = state["x"] + step
        changed, memories = x.clone(), torch.empty_like(state["memory"])
        count, parts = x.shape[2], parts_of(x, 2)
        for system in range(len(x)):
            own, moved, out = (v[system].transpose(0, 1) for v in (x, step, changed))
            before, after = (v[system * count :][:count] for v in (state["memory"], memories))
            with mixed_precision(x.device):
                runs = self._runs(own, moved, before, parts, stage)
                outputs = self.unet.stream(runs, condition[system])
                for part, output in zip(parts, outputs, strict=True):
                    change, after[part] = results(output, own, stage)
                    out[part].add_(change, alpha=GAIN)
        return {"x": changed.relu_(), "memory": memories}

    def _runs(
        self, x: Tensor, step: Tensor, memory: Tensor, parts: list[slice], stage: int
    ) -> Iterator[Tensor]:
        """The first layer's features, a part of the slices at a time."""
        for part in parts:
            features = self.unet.head(self.inputs(x[part], step[part], memory[part], stage))
            if self.beside is not None:
                features = features + self.beside(self.neighbours(x, memory, part, stage))
            yield features
