"""The loss of one step: on a whole reconstruction, or on two stages of one in progress."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ctcli.base.errors import InputError
from ctcli.models.network import Network, State, Unrolled
from ctcli.training.config import Phase, Training
from ctcli.training.examples import Example
from ctcli.training.samples import Sampler

_STAGES_A_STEP = 2
_LOSS_FLOOR = 1e-5  # 3 HU squared: below this, an easy example stops asking for more


@dataclass
class _Entry:
    seed: tuple[int, ...]
    size: int
    stage: int
    stages: int
    example: Example
    state: State


class Objective(nn.Module):
    """A module, so that DistributedDataParallel can wrap it.

    With a pool, reconstructions in progress wait their turn, and a step backpropagates through
    two stages of one. A step then costs the same however deep the network is unrolled.
    """

    def __init__(self, network: Network, sampler: Sampler, training: Training) -> None:
        super().__init__()
        self.network, self.sampler, self.settings = network, sampler, training
        self.pool: dict[int, _Entry] = {}
        # A Prefetcher may stand in for it.
        self.draw: Callable[[Sequence[int], int, int], Example] = sampler.draw
        if isinstance(network, Unrolled):
            network.checkpointing = training.checkpointing

    def forward(self, seed: Sequence[int], phase: Phase) -> Tensor:
        size, random = size_of(seed, phase)
        if isinstance(self.network, Unrolled) and self.settings.pool and phase.train == "whole":
            return self._advance(self.network, tuple(seed), size, random)
        example = self.draw(seed, size, self.settings.batch)
        return self._shaped(self.network.loss(example.problem, example.target, phase.train))

    def _shaped(self, loss: Tensor) -> Tensor:
        """The logarithm lets easy and hard scans count alike, as PSNR does."""
        if not self.settings.log_loss:
            return loss
        if loss <= -_LOSS_FLOOR:
            raise InputError(
                f"the loss is negative ({loss.item():.3g}), so its logarithm cannot be minimised. "
                "Pass --config with a file that says `training: {log_loss: false}`."
            )
        return (loss + _LOSS_FLOOR).log()

    def _advance(
        self, network: Unrolled, seed: tuple[int, ...], size: int, random: np.random.Generator
    ) -> Tensor:
        slot = int(random.integers(self.settings.pool))
        entry = self.pool.pop(slot, None)
        if entry is None:
            example = self.draw(seed, size, self.settings.batch)
            stages = int(random.choice(self.settings.pool_stages or [network.config.stages]))
            stages = max(1, round(stages * network.depth(example.problem)))
            entry = _Entry(seed, size, 0, stages, example, network.start(example.problem))
        state, end = entry.state, min(entry.stage + _STAGES_A_STEP, entry.stages)
        # Half of the runs are offset by one, so that no stage is always the one without a loss.
        if entry.stage == 0 and entry.stages > _STAGES_A_STEP and random.random() < 0.5:
            end += 1
        for stage in range(entry.stage, end):
            state = network.advance(entry.example.problem, state, stage)
        loss = entry.example.error(state["x"])
        if end < entry.stages and loss.isfinite():
            entry.stage, entry.state = end, {key: value.detach() for key, value in state.items()}
            self.pool[slot] = entry
        return self._shaped(loss) + network.side_loss(state, entry.example.target)

    def pool_tensors(self) -> dict[str, Tensor]:
        tensors = {}
        for slot, entry in self.pool.items():
            tensors[f"{slot}.entry"] = torch.tensor(
                [entry.size, entry.stage, entry.stages, *entry.seed]
            )
            tensors |= {f"{slot}.state.{key}": value for key, value in entry.state.items()}
        return tensors

    def restore_pool(self, tensors: dict[str, Tensor]) -> None:
        for name in [name for name in tensors if name.endswith(".entry")]:
            slot, (size, stage, stages, *seed) = name.split(".")[0], tensors[name].tolist()
            state = {
                key: value.to(self.sampler.device)
                for key, value in section(tensors, f"{slot}.state").items()
            }
            example = self.sampler.draw(seed, size, self.settings.batch)
            self.pool[int(slot)] = _Entry(tuple(seed), size, stage, stages, example, state)


def size_of(seed: Sequence[int], phase: Phase) -> tuple[int, np.random.Generator]:
    """A draw's crop size, and the random numbers for the rest of its step."""
    random = np.random.default_rng([*seed, 1])
    return int(random.choice(phase.sizes)), random


def section(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """The tensors whose names start with `name.`, without that prefix."""
    return {
        key.removeprefix(f"{name}."): value
        for key, value in tensors.items()
        if key.startswith(f"{name}.")
    }
