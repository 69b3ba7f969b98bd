"""How an iterative method tells whoever is watching how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar

# Takes a label and a total, and yields a function that takes how much is done.
Bar = Callable[[str, float], AbstractContextManager[Callable[[float], None]]]

_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def steps(count: int) -> Iterator[int]:
    """range(count), reporting the fraction done."""
    listener = _listener.get()
    for step in range(count):
        yield step
        if listener:
            listener((step + 1) / count)


@contextmanager
def watched(listener: Callable[[float], None]) -> Iterator[None]:
    """Send the progress of `steps` inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


_compile_listeners: list[Callable[[], None]] = []


def on_compile(listener: Callable[[], None]) -> None:
    """Call `listener` before the first kernel that this process has to compile."""
    _compile_listeners[:] = [listener]


def compiling() -> None:
    """A kernel is not in the cache."""
    with suppress(IndexError):
        _compile_listeners.pop()()
