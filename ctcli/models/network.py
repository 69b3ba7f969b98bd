"""What the registry and the training loop ask of a network."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ctcli.base import progress
from ctcli.base.settings import Count, Settings
from ctcli.models.problem import Problem
from ctcli.models.traits import Traits

State = dict[str, Tensor]
Widths = Annotated[tuple[Count, ...], Field(min_length=1, max_length=8)]

RESIDUAL_GAIN = 0.1  # on a branch's output, so that weights of ordinary size make small corrections


class Network(nn.Module):
    """`forward` takes a Problem and gives an image (slices, 1, rows, columns) in its units."""

    traits: Traits = Traits(takes_volumes=False)
    CONFIG: ClassVar[type[Settings]]
    PHASES: ClassVar[tuple[str, ...]] = ("whole",)
    ADDED: ClassVar[tuple[str, ...]] = ()  # parts that trained weights can gain without a change
    replaced: tuple[str, ...] = ()  # parts of trained weights whose place a new part has taken
    # Keys that a run takes from the weights that it starts with, unless its configuration has them.
    INHERITED: tuple[str, ...] = ()

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.config = config

    @property
    def stored(self) -> nn.Module:
        """The module whose tensors the files of a run hold."""
        return self

    def check_trainable(self) -> None:
        """Refuse a network that no optimiser could train."""

    def placed(self, device: torch.device) -> Self:
        """On a device, with channels last, the layout in which convolutions are fastest."""
        return self.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def adopt(self, tensors: dict[str, Tensor]) -> None:
        """Start from trained weights, which may lack the `ADDED` parts."""
        self.load_state_dict(tensors, strict=False)

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Load a checkpoint's tensors, which must all fit."""
        self.load_state_dict(tensors)

    def loss(self, problem: Problem, target: Tensor, phase: str) -> Tensor:
        return functional.mse_loss(self(problem), target)

    def step_sizes(self) -> Iterator[nn.Parameter]:
        """Scalars of the update rule, which train at their own learning rate."""
        return iter(())


class Unrolled(Network):
    """A network of stages. Training can advance it a few stages at a time, from a stored state."""

    checkpointing = False  # whether a stage is run again for its gradient, and keeps nothing

    def depth(self, problem: Problem) -> float:
        """How many times its configured stages this scan needs."""
        return 1.0

    def start(self, problem: Problem) -> State:
        """The state before the first stage. Its key `x` is always the image so far."""
        raise NotImplementedError

    def advance(self, problem: Problem, state: State, stage: int) -> State:
        raise NotImplementedError

    def side_loss(self, state: State, target: Tensor) -> Tensor | float:
        """A term for what a state holds beside its image. It is added to the loss as it is."""
        return 0.0

    def forward(self, problem: Problem) -> Tensor:
        state = self.start(problem)
        for stage in progress.steps(self.config.stages):
            state = self.staged(problem, state, stage)
        return state["x"]

    def staged(self, *given: Any) -> State:
        """`advance`, in the memory of one stage where `checkpointing` is set."""
        if not (self.checkpointing and torch.is_grad_enabled()):
            return self.advance(*given)
        from torch.utils.checkpoint import checkpoint

        return checkpoint(self.advance, *given, use_reentrant=False)
