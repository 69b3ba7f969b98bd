"""How an iterative method tells whoever is watching how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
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
