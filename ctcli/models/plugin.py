"""A user's own method: a function or a torch module, as an object or as `module:name`."""

import hashlib
import math
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctcli.base import inputs
from ctcli.base.errors import InputError
from ctcli.models import dependencies
from ctcli.models.problem import Problem
from ctcli.projector import Projector

OwnModel = Callable[..., Any]  # a function or a torch module, called as model(A, y)
_HOW_IT_IS_CALLED = (
    "ctcli calls a module as forward(self, A, y) and a function as f(A, y), and builds a class "
    "with only its `network` keys."
)


def is_own(model: object) -> bool:
    """Whether a model is the user's, as an object or by name."""
    return callable(model) or (isinstance(model, str) and ":" in model)


def is_module(model: OwnModel) -> bool:
    """Whether it is a torch module, or the class of one."""
    return issubclass(model if isinstance(model, type) else type(model), torch.nn.Module)


def find(name: str | OwnModel) -> OwnModel:
    """Import what `module:name` names. An object is returned as it is."""
    if callable(name):
        return name
    home, _, attribute = name.rpartition(":")
    home = home.removesuffix(".py")
    if not all(part.isidentifier() for part in (*home.split("."), attribute)):
        raise InputError(
            f"--model {name}: expected module:function, such as mine:solve for mine.py."
        )
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        with dependencies.watching(home):
            module = import_module(home)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{home}.".startswith(f"{error.name}."):
            raise InputError(
                f"--model {name}: there is no {home}.py in this folder, and no such package."
            ) from None
        raise InputError(f"--model {name}: importing {home} failed: {_described(error)}") from error
    function = getattr(module, attribute, None)
    if not callable(function):
        raise InputError(f"--model {name}: {home} has no function or class {attribute}.")
    inputs.add(Path(module.__file__ or ""))
    return function


def name_of(model: str | OwnModel) -> str:
    """A function's `module:function`, or the same for a module's class."""
    if not callable(model):
        return str(model)
    if isinstance(model, partial):  # its name must not import the function without its arguments
        return f"{name_of(model.func)}(partial)"
    named = model if hasattr(model, "__qualname__") else type(model)
    return f"{named.__module__}:{named.__qualname__}"


def short_name(model: str | OwnModel) -> str:
    """The name without its module, which differs between a script and a file that is imported."""
    return name_of(model).replace(":", ".").rpartition(".")[2]


def source_digest(name: str) -> str:
    """The SHA-256 of the file that holds `module:function`, or of nothing if there is none."""
    module = sys.modules.get(name.rpartition(":")[0].removesuffix(".py"))
    file = Path(getattr(module, "__file__", None) or "")
    return hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()


def as_solver(model: OwnModel, name: str) -> Callable[[Problem], Tensor]:
    """The model as a method, which gets each system in turn and in the user's units."""

    def one(problem: Problem, y: Tensor) -> Tensor:
        shape = problem.projector.domain_shape
        with blamed(name):
            result = _call(model, problem.projector, y)
        result = checked(result, name, shape, len(shape))
        if not result.isfinite().all():
            raise InputError(f"{name} returned values that are not finite.")
        return result.detach().to(y).reshape(1, *shape)

    def solve(problem: Problem) -> Tensor:
        return torch.stack([one(problem, y) for y in line_integrals(problem)]) / problem.scale

    return solve


def line_integrals(problem: Problem) -> Tensor:
    """A problem's batch of sinograms, in the user's units."""
    return (problem.y * problem.scale * problem.sampling.pixel)[:, 0]


def checked(result: Any, name: str, shape: tuple[int, ...], axes: int) -> Tensor:
    """A model's result in `shape`. Before an image's own `axes`, it may have axes of length 1."""
    if isinstance(result, np.ndarray):
        result = torch.from_numpy(np.array(result, np.float32))
    found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
    if (
        not isinstance(result, Tensor)
        or found[-axes:] != shape[-axes:]
        or result.numel() != math.prod(shape)
    ):
        whose = "image" if len(shape) == axes else "batch"
        raise InputError(f"{name} returned {found}, and the {whose}'s shape is {shape}.")
    return result.reshape(shape)


@contextmanager
def blamed(name: str, verb: str = "failed", kind: type[Exception] = RuntimeError) -> Iterator[None]:
    """Report an error in the user's code as one message."""
    try:
        yield
    except Exception as error:
        raise kind(f"{name} {verb}: {_described(error)}") from error


def _call(model: OwnModel, A: Projector, y: Tensor) -> Any:
    """A function may use autograd. A module gets a batch of one, in evaluation mode."""
    if not isinstance(model, torch.nn.Module):
        with torch.enable_grad():
            return model(A, y)
    modes = {module: module.training for module in model.modules()}
    try:
        return model.to(y.device).eval()(A, y[None])
    finally:
        for module, training in modes.items():
            module.training = training


def _described(error: Exception) -> str:
    """An error's message, with the last place in the user's own code."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if _is_users_file(Path(frame.filename))]
    text = f"{type(error).__name__}: {error}"
    if not own and re.search(r"^TypeError: .*(takes|missing) .*positional argument", text):
        return f"{text}. {_HOW_IT_IS_CALLED}"
    last = (own or frames)[-1]
    return f"{text} ({Path(last.filename).name}, line {last.lineno})."


def _is_users_file(path: Path) -> bool:
    is_installed = "site-packages" in path.parts or path.is_relative_to(Path(__file__).parents[1])
    return path.is_relative_to(os.getcwd()) and not is_installed
