"""A user's own method: a function or a torch module, as an object or as `module:function`."""

import hashlib
import math
import os
import sys
import traceback
from collections.abc import Callable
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


def find(name: str) -> OwnModel:
    """Import the function that `module:function` names."""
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
        raise InputError(f"--model {name}: {home} has no function {attribute}.")
    inputs.add(Path(module.__file__ or ""))
    return function


def name_of(model: OwnModel) -> str:
    """A function's `module:function`, or the same for a module's class."""
    named = model if hasattr(model, "__qualname__") else getattr(model, "func", type(model))
    return f"{named.__module__}:{getattr(named, '__qualname__', 'model')}"


def source_digest(name: str) -> str:
    """The SHA-256 of the file that holds `module:function`, or of nothing if there is none."""
    module = sys.modules.get(name.rpartition(":")[0].removesuffix(".py"))
    file = Path(getattr(module, "__file__", None) or "")
    return hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()


def as_solver(model: OwnModel, name: str) -> Callable[[Problem], Tensor]:
    """The model as a method, which gets each system in turn and in the user's units."""

    def one(problem: Problem, y: Tensor) -> Tensor:
        shape = problem.projector.domain_shape
        try:
            result = _call(model, problem.projector, y)
        except Exception as error:
            raise RuntimeError(f"{name} failed: {_described(error)}") from error
        if isinstance(result, np.ndarray):
            result = torch.from_numpy(np.array(result, np.float32))
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        if (
            not isinstance(result, Tensor)
            or found[-len(shape) :] != shape
            or result.numel() != math.prod(shape)
        ):
            raise InputError(f"{name} returned {found}, and the image's shape is {shape}.")
        if not result.isfinite().all():
            raise InputError(f"{name} returned values that are not finite.")
        return result.detach().to(y).reshape(1, *shape)

    def solve(problem: Problem) -> Tensor:
        sinograms = (problem.y * problem.scale * problem.sampling.pixel)[:, 0]
        return torch.stack([one(problem, y) for y in sinograms]) / problem.scale

    return solve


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
    own = [frame for frame in frames if Path(frame.filename).is_relative_to(os.getcwd())] or frames
    return (
        f"{type(error).__name__}: {error} ({Path(own[-1].filename).name}, line {own[-1].lineno})."
    )
