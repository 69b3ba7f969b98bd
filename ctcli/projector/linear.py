"""Autograd, torch.func and torch.compile for linear maps that torch cannot see into."""

import weakref
from collections.abc import Callable
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class HasMaps(Protocol):
    """An object that owns linear maps on stacks, each under a name and with its transpose."""

    handle: int

    def maps(self, name: str, like: Tensor) -> tuple[Map, Map]: ...


_handles = count()
_owners: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def new_handle(owner: HasMaps) -> int:
    """A number that stands for the owner in a compiled graph, which can hold no object."""
    _owners[handle := next(_handles)] = owner
    return handle


def apply_linear(
    stack: Tensor, owner: HasMaps, name: str, transposed: bool, shape: tuple[int, ...]
) -> Tensor:
    """One of the owner's maps, or its transpose. `shape` is that of one item of the result."""
    if torch.compiler.is_compiling():
        return torch.ops.ctcli.linear(stack, owner.handle, name, transposed, list(shape))
    return _Linear.apply(stack, owner, name, transposed)


def _run(stack: Tensor, owner: HasMaps, name: str, transposed: bool) -> Tensor:
    with torch.autocast("cuda" if stack.is_cuda else "cpu", enabled=False):
        # A view made in here could not be changed in place by the caller.
        return owner.maps(name, stack)[transposed](stack).detach()


class _Linear(torch.autograd.Function):
    """Autograd for a linear map, whose derivative is itself and whose gradient is its transpose."""

    @staticmethod
    def forward(stack: Tensor, owner: HasMaps, name: str, transposed: bool) -> Tensor:
        return _run(stack, owner, name, transposed)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.map = inputs[1:]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Any, ...]:
        owner, name, transposed = context.map
        return _Linear.apply(gradient, owner, name, not transposed), None, None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Linear.apply(tangent, *context.map)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], stack: Tensor, *which: Any) -> tuple[Tensor, int]:
        stacks = stack.movedim(axes[0], 0)
        return _Linear.apply(stacks.flatten(0, 1), *which).unflatten(0, stacks.shape[:2]), 0


def _compiled(stack: Tensor, handle: int, name: str, transposed: bool, shape: list[int]) -> Tensor:
    return _run(stack, _owners[handle], name, transposed).contiguous()


def _shape_only(
    stack: Tensor, handle: int, name: str, transposed: bool, shape: list[int]
) -> Tensor:
    return stack.new_empty(stack.shape[0], *shape)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    stack, handle, name, transposed, _ = inputs
    ctx.transpose = handle, name, not transposed, list(stack.shape[1:])


def _pull_back(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    return torch.ops.ctcli.linear(gradient, *ctx.transpose), None, None, None, None


_library = torch.library.Library("ctcli", "FRAGMENT")
_library.define(
    "linear(Tensor stack, int handle, str name, bool transposed, SymInt[] shape) -> Tensor"
)
_library.impl("linear", _compiled, "CompositeExplicitAutograd")
_library.impl("linear", _shape_only, "Meta")
torch.library.register_autograd("ctcli::linear", _pull_back, setup_context=_keep, lib=_library)
