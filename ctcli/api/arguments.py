"""What the public functions share: the types of their arguments, and reading those."""

import inspect
import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.io.measurement import Stack
from ctcli.io.npy import check_array

PathName = str | PathLike[str]
ArrayLike = NDArray[Any] | torch.Tensor
FieldLike = PathName | Sequence[PathName] | ArrayLike
GeometryLike = PathName | Geometry | dict[str, Any]
RegionLike = str | tuple[slice | range, slice | range]
WindowLike = str | tuple[float, float]
Device = str | torch.device
P = ParamSpec("P")
T = TypeVar("T")

_passed: ContextVar[dict[str, Any]] = ContextVar("passed")


def changed_keywords(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """Those of a call's arguments that have a default and differ from it, from its `locals()`."""
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    return {
        name: values[name]
        for name, default in defaults.items()
        if default is not inspect.Parameter.empty
        and not (type(values[name]) is type(default) and values[name] == default)
        and values[name] is not None
    }


def noting_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function learn from `passed_keywords` what its caller wrote out."""

    @wraps(function)
    def noted(*args: P.args, **keywords: P.kwargs) -> T:
        token = _passed.set(keywords)
        try:
            return function(*args, **keywords)
        finally:
            _passed.reset(token)

    return noted


def passed_keywords() -> dict[str, Any]:
    """The keywords of the running call, even those at their defaults, but for any None."""
    return {name: value for name, value in _passed.get().items() if value is not None}


def anchored(source: Any) -> Any:
    """A path that still holds when a notebook changes its folder. Anything else stays."""
    is_path = isinstance(source, str | PathLike) and os.path.exists(source)
    return os.path.abspath(source) if is_path else source


def output_name(output: PathName) -> str:
    """An output's name. A Path drops a final slash, so one with no suffix names a series."""
    return os.fspath(output) + "/" * (isinstance(output, Path) and not output.suffix)


def stack_of(array: Any, name: str) -> Stack:
    """A copy of a user's array or tensor, as a stack of planes."""
    if isinstance(array, torch.Tensor):
        array = array.detach().cpu()
        array = (array.float() if array.is_floating_point() else array).numpy()
    if not isinstance(array, np.ndarray | list | tuple):
        raise InputError(f"{name} must be a path or an array, and not {type(array).__name__}.")
    values = np.array(array)
    return Stack.of(values.reshape(check_array(name, values.shape, values.dtype)))
