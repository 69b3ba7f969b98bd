"""What the public functions share: the types of their arguments, and reading those."""

import inspect
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.io.measurement import Stack
from ctcli.io.npy import check_array

PathName = str | PathLike[str]
ArrayLike = NDArray[Any] | torch.Tensor
GeometryLike = PathName | Geometry | dict[str, Any]
WindowLike = str | tuple[float, float]
Device = str | torch.device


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


def stack_of(array: Any, name: str) -> Stack:
    """A copy of a user's array or tensor, as a stack of planes."""
    if isinstance(array, torch.Tensor):
        array = array.detach().cpu()
        array = (array.float() if array.is_floating_point() else array).numpy()
    if not isinstance(array, np.ndarray | list | tuple):
        raise InputError(f"{name} must be a path or an array, and not {type(array).__name__}.")
    values = np.array(array)
    return Stack.of(values.reshape(check_array(name, values.shape, values.dtype)))
