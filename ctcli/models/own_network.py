"""A user's own torch module as a `Network`, so that it is trained and stored as ours are."""

import copy
from typing import Any, Self

import torch
from pydantic import ConfigDict, model_validator
from torch import Tensor, nn

from ctcli.base.errors import InputError
from ctcli.base.settings import Settings
from ctcli.base.textfile import typed
from ctcli.models import plugin
from ctcli.models.network import Network
from ctcli.models.problem import Problem


class Keywords(Settings):
    """The `network` section, whose keys are the keyword arguments of the user's class."""

    model_config = ConfigDict(extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, values: Any) -> Any:
        return typed(values)


class OwnNetwork(Network):
    """A class is built with the keywords in `config`. A module is copied, and stays as it is."""

    CONFIG = Keywords

    def __init__(self, config: Keywords, model: str | plugin.OwnModel) -> None:
        super().__init__(config)
        keywords, self.name = config.model_dump(), plugin.name_of(model)
        self.INHERITED = tuple(keywords)
        own: Any = plugin.find(model)
        if not plugin.is_module(own):
            raise InputError(f"{self.name} is not a torch module, so it can have no weights.")
        with plugin.blamed(self.name, "could not be built", InputError):
            self.module: nn.Module = (
                own(**keywords) if isinstance(own, type) else copy.deepcopy(own)
            )

    @property
    def stored(self) -> nn.Module:
        return self.module

    def placed(self, device: torch.device) -> Self:
        """Move it to a device. Its layout stays, because channels last would break `view`."""
        return self.to(device)

    def restore(self, tensors: dict[str, Tensor]) -> None:
        try:
            self.module.load_state_dict(tensors)
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()[:200].rstrip(". ")
            raise InputError(
                f"the weights do not fit {self.name} ({cause}). Build it as it was trained."
            ) from None

    adopt = restore

    def check_trainable(self) -> None:
        if any(map(nn.parameter.is_lazy, self.parameters())):
            raise InputError(f"{self.name} has lazy layers. Call it once before it is trained.")
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError(f"{self.name} has no parameters to train.")

    def forward(self, problem: Problem) -> Tensor:
        A, y = problem.projector, plugin.line_integrals(problem)
        with plugin.blamed(self.name):
            result = self.module(A, y)
        image = plugin.checked(result, self.name, (len(y), *A.domain_shape), len(A.domain_shape))
        if torch.is_grad_enabled() and not image.requires_grad:
            raise InputError(f"{self.name} returned an image that depends on no parameter.")
        return image[:, None] / problem.scale
