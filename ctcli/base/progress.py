"""How the engine tells whoever is watching what it has found and how far it has come."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ctcli.base.errors import warn
from ctcli.base.spelling import spelled

T = TypeVar("T")
Update = Callable[[float], None]  # takes how much is done


def no_bar(label: str, total: float | None) -> AbstractContextManager[Update]:
    """A progress bar that shows nothing."""
    return nullcontext(lambda done: None)


@dataclass(frozen=True)
class Audience:
    """Where notes, poor verdicts, progress bars and tables go. In Python, notes are logged."""

    say: Callable[[str], None] = logging.getLogger("ctcli").info
    doubt: Callable[[str], None] = warn
    insist: Callable[[str], None] | None = None  # where `say` is silenced
    bar: Callable[[str, float | None], AbstractContextManager[Update]] = no_bar
    show: Callable[[Any], None] = lambda table: None
    open_bars: list[ExitStack] = field(default_factory=list)


_audience = ContextVar("audience", default=Audience())  # noqa: B039
_listener: ContextVar[Update | None] = ContextVar("listener", default=None)


@contextmanager
def addressing(**changes: Any) -> Iterator[None]:
    """Change the audience until the block ends. No bar that was opened in it outlasts it."""
    audience = replace(_audience.get(), open_bars=[], **changes)
    token = _audience.set(audience)
    try:
        yield
    finally:
        _audience.reset(token)
        _close(audience.open_bars)


def _close(bars: list[ExitStack]) -> None:
    """Close bars from the innermost out. An error can leave one open in a waiting generator."""
    for opened in bars[::-1]:
        opened.close()


def say(line: str) -> None:
    """Tell the user of something that was found or decided."""
    _audience.get().say(spelled(line))


def insist(line: str) -> None:
    """Say something without which an output cannot be read, even under --quiet."""
    (_audience.get().insist or _audience.get().say)(spelled(line))


def doubt(line: str) -> None:
    """Tell the user of a verdict that is not `good`. Of all warnings, --quiet keeps only this."""
    _audience.get().doubt(line)


def show(table: Any) -> None:
    """Hand over a finished table, before work that could still fail."""
    _audience.get().show(table)


@contextmanager
def bar(label: str, total: float | None) -> Iterator[Update]:
    """A progress bar that lasts as long as the block."""
    audience = _audience.get()
    bars = audience.open_bars
    with ExitStack() as opened:
        update = opened.enter_context(audience.bar(label, total))
        bars.append(opened)
        opened.callback(bars.remove, opened)
        try:
            yield update
        except Exception:
            if opened in bars:
                _close(bars[bars.index(opened) + 1 :])
            raise


def phase(label: str) -> AbstractContextManager[Update]:
    """A progress bar with no total, for work whose length is not known."""
    return bar(label, None)


def tracked(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """The items, with a progress bar while they are read."""
    with bar(label, total) as update:
        for done, item in enumerate(items, 1):
            update(done)
            yield item


def report(fraction: float) -> None:
    """Tell the listener of `watched` how much of a chunk is done."""
    if listener := _listener.get():
        listener(fraction)


def steps(count: int) -> Iterator[int]:
    """The numbers of `range(count)`, with a report after each."""
    for step in range(count):
        yield step
        report((step + 1) / count)


@contextmanager
def watched(listener: Update) -> Iterator[None]:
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
