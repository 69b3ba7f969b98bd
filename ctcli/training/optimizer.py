"""The optimisers of a run, and their learning rates."""

import math
from typing import Any

import torch
from torch import Tensor

from ctcli.base.runtime import has_bfloat16
from ctcli.models.network import Network
from ctcli.training.config import Training
from ctcli.training.objective import section

_WARM_UP_STEPS = 50


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised by Newton-Schulz iterations (Jordan et al., 2024).

    torch's own takes no convolutions, and always uses bfloat16, which older processors emulate.
    """

    def __init__(self, parameters: list[Any], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            gradient = parameter.grad.movedim(1, -1).reshape(len(parameter), -1)
            momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(gradient))
            update = _orthogonal(gradient.lerp(momentum.lerp_(gradient, 0.05), 0.95))
            size = 0.2 * math.sqrt(max(update.shape))  # steps as large as Adam's at the same rate
            weights = parameter.movedim(1, -1).mul_(1 - group["lr"] * group["weight_decay"])
            weights.add_(update.reshape(weights.shape), alpha=-group["lr"] * size)


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    x = x.bfloat16() if has_bfloat16(x.device.type) else x
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Optimizers:
    """Adam, with Muon for the weight matrices where it is asked for."""

    def __init__(self, network: Network, training: Training) -> None:
        self.training, rate = training, training.learning_rate
        steps = list(network.step_sizes())
        rest = [p for p in network.parameters() if all(p is not step for step in steps)]
        matrices = [
            layer.weight
            for name, layer in network.named_modules()
            if training.optimizer == "muon"
            and isinstance(layer, torch.nn.Conv2d | torch.nn.Linear | torch.nn.ConvTranspose2d)
            and min(layer.weight.shape[:2]) >= 16
            and not name.endswith("steer")
        ]
        groups = [
            {
                "params": [p for p in rest if all(p is not matrix for matrix in matrices)],
                "lr": rate,
            },
            {"params": steps, "lr": training.step_size_learning_rate or rate},
        ]
        self.all: list[torch.optim.Optimizer] = [torch.optim.Adam(groups, betas=training.betas)]
        if matrices:
            self.all.append(Muon(matrices, rate, training.weight_decay))
        self._rates = [
            (group, group["lr"]) for optimizer in self.all for group in optimizer.param_groups
        ]

    def step(self, number: int, progress: float) -> float:
        """The rate holds for the first 30% of the run, then falls in a line. Returns it."""
        progress = self.training.within_schedule(progress)
        final = self.training.final_learning_rate / self.training.learning_rate
        factor = (final + (1 - final) * min(1, (1 - progress) / 0.7)) * min(
            1, (number + 1) / _WARM_UP_STEPS
        )
        for group, rate in self._rates:
            group["lr"] = rate * factor
        for optimizer in self.all:
            optimizer.step()
        return self.training.learning_rate * factor

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"{number}.{index}.{key}": value
            for number, optimizer in enumerate(self.all)
            for index, state in optimizer.state_dict()["state"].items()
            for key, value in state.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        for number, optimizer in enumerate(self.all):
            states: dict[int, dict[str, Tensor]] = {}
            for name, value in section(tensors, str(number)).items():
                index, key = name.split(".")
                states.setdefault(int(index), {})[key] = value
            optimizer.load_state_dict({**optimizer.state_dict(), "state": states})
        groups = [group for optimizer in self.all for group in optimizer.param_groups]
        self._rates = [(group, rate) for group, (_, rate) in zip(groups, self._rates, strict=True)]
