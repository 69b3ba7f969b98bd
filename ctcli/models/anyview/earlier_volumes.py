"""The two ways in which weights from before the network for volumes solve a volume.

Only stored weights come here. Both ways start from many iterations of `tv`. In one pass, a second
copy of the stages sees the axial slices. In planes, the network for slices sees the axial, coronal
and sagittal ones, which suits a real detector better.
"""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from ctcli.base.runtime import mixed_precision
from ctcli.models.anyview.stages import (
    GAIN,
    WEDGE_ITERATIONS,
    Config,
    Stages,
    depth,
    joined,
    parts_of,
    results,
)
from ctcli.models.classical.tv import tv
from ctcli.models.layers.basics import fold
from ctcli.models.layers.stack_unet import StackUNet
from ctcli.models.network import State
from ctcli.models.problem import Problem
from ctcli.models.traits import Cost

# Enough for either way.
COST = Cost(10, 14.2, 8, 6, 1.5, 85, {"fast": 0.4, "best": 2.3}, depth, planes=180, on_a_gpu=1)

# The iterations of `tv`, in use and in training.
_ONE_PASS_ITERATIONS, _PLANES_ITERATIONS = (60, 40), (90, 30)
# The one pass began with the weights for slices, whose first stages smooth away what `tv` found.
_SKIPPED_STAGES = 4
# Each plane's weight exceeds a third, as the planes mend different things. Chosen on volumes/val.
_OF_EACH_PLANE = 0.5
_FEWEST_SLICES = 16  # coronal and sagittal passes need at least this many


def _from_tv(problem: Problem, iterations: tuple[int, int], effort: float | None) -> Tensor:
    if problem.sampling.arc < 180:
        return tv(problem, WEDGE_ITERATIONS)
    return tv(problem, round(effort * iterations[0]) if effort else iterations[1])


def _slices_of(volumes: Tensor, axis: int) -> Tensor:
    """Reshape volumes of (batch, 1, slices, rows, columns) into a batch of slices along `axis`."""
    return volumes.movedim(axis, 1).flatten(0, 1)


def _beside(
    stages: Stages, slices: Tensor, memory: Tensor, part: slice, stage: int
) -> Tensor | None:
    """Features of how each slice differs from its neighbours, and from the nearest two's memory."""
    if stages.beside is None:
        return None
    reach, count = stages.config.neighbours, part.stop - part.start

    def around(stack: Tensor, far: int) -> Tensor:
        places = torch.arange(part.start - far, part.stop + far, device=stack.device)
        return stack[places.clamp(0, len(stack) - 1)]

    near = fold(stages.unet.pad(4 * around(slices, reach)).rot90(stage, (2, 3)), 2)
    own, kept = near[reach:-reach], around(memory, 1).float()
    others = (near[n : n + count] - own for n in range(2 * reach + 1) if n != reach)
    differences = joined(*others, kept[:-2].lerp(kept[2:], 0.5) - kept[1:-1])
    with mixed_precision(slices.device):
        return stages.beside(differences)


class OnePass(Stages):
    """The stages for slices, with a U-Net in which each slice's features meet its neighbours'."""

    unet: StackUNet

    def __init__(self, config: Config) -> None:
        super().__init__(config, StackUNet)

    def start(self, problem: Problem, effort: float | None = None) -> State:
        x = _from_tv(problem, _ONE_PASS_ITERATIONS, effort)
        return {"x": x, "memory": self.first_memory(torch.zeros_like(_slices_of(x, 2).half()))}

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
            beside = _beside(self, x, memory, part, stage)
            yield features if beside is None else features + beside


class InPlanes:
    """The network for slices on a volume, in up to `planes` orientations with a memory each."""

    def __init__(self, stages: Stages, planes: int = 3) -> None:
        self.stages, self.planes = stages, planes

    def start(self, problem: Problem, effort: float | None = None) -> State:
        is_guessed = problem.hints.first_guess is not None and problem.sampling.arc >= 180
        x = problem.start() if is_guessed else _from_tv(problem, _PLANES_ITERATIONS, effort)
        state = {"x": x}
        for axis in range(2, 2 + self.planes) if x.shape[2] >= _FEWEST_SLICES else (2,):
            state[f"memory{axis}"] = self.stages.first_memory(_slices_of(x, axis).half())
        return state

    def advance(
        self, problem: Problem, state: State, stage: int, iterations: int | None = None
    ) -> State:
        """Take a data step, apply the U-Net in each plane, and add up its changes."""
        stages = self.stages
        step, condition = stages.toward_data(problem, state["x"], stage, iterations)
        x = state["x"] + step
        axes = [axis for axis in (2, 3, 4) if f"memory{axis}" in state]
        following, changed = {}, x.clone()
        for axis in axes:
            count, key = x.shape[axis], f"memory{axis}"
            # Only training comes back to an earlier state, so otherwise its memory is freed early.
            before = state[key] if stages.training else state.pop(key)
            for system, part in product(range(len(x)), parts_of(x, axis)):
                own, moved, out = (v[system].movedim(axis - 1, 0) for v in (x, step, changed))
                memory = before[system * count : (system + 1) * count]
                given = own[part], moved[part], memory[part], condition[system], stage
                change, after = stages.refine(*given, _beside(stages, own, memory, part, stage))
                out[part].add_(change, alpha=GAIN * (_OF_EACH_PLANE if axes[1:] else 1))
                if key not in following:
                    following[key] = before.new_empty(len(before), *after.shape[1:])
                following[key][system * count :][part] = after
        return following | {"x": changed if stages.training else changed.relu_()}


def solver(
    stages: Stages, one_pass: OnePass | None, problem: Problem, quality: str
) -> tuple[OnePass | InPlanes, int]:
    """The way that a volume takes, and its usual number of stages."""
    config = stages.config
    if one_pass is not None and not problem.hints.real_detector:
        return one_pass, config.stages
    planes = 1 if quality == "fast" else config.planes
    return InPlanes(stages, planes), config.volume_stages or config.stages


def inherited(tensors: dict[str, Tensor], wanted: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those of an earlier network's tensors from which the network for volumes can start.

    They are the one pass's if there is one, and else those for slices. One channel of the memory
    gives way to the doubt, and the first layer takes in the one that saw the neighbours.
    """
    own = {name.removeprefix("volumes."): t for name, t in sorted(tensors.items())}
    found = {
        name: own[name] for name, t in wanted.items() if name in own and own[name].shape == t.shape
    }
    if len(own["unet.tail.weight"]) != len(wanted["unet.tail.weight"]):
        return found
    head, first = torch.zeros_like(wanted["unet.head.weight"]), own["unet.head.weight"]
    head[:, :12], head[:, -8:] = first[:, :12], first[:, -8:]
    if "beside.weight" in own and own["beside.weight"].shape[1] == 28:
        head[:, 16:32] = own["beside.weight"][:, :16]
        found["unet.head.bias"] = found["unet.head.bias"] + own["beside.bias"]
    for name in ("unet.tail.weight", "unet.tail.bias"):
        found[name] = own[name].index_fill(0, torch.arange(4, 8), 0)
    # The one pass counted its stages from 4, which a shift and a scale of its inputs undo.
    embed, old = torch.zeros_like(wanted["embed.0.weight"]), own["embed.0.weight"]
    embed[:, :3], embed[:, -2:] = old[:, :3], old[:, -2:]
    embed[:, 4:6] = old[:, 4:6] * (-_SKIPPED_STAGES / torch.tensor([2, 6])).exp()
    return found | {"unet.head.weight": head, "embed.0.weight": embed}
