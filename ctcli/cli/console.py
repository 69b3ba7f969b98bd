"""What goes to stderr: warnings, errors and progress bars. Users' text is never read as markup."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ctcli.base import progress

_bars: list[str] = []  # the labels of those that are showing


def printable(text: str) -> str:
    """Control characters in a file's name or header would act on the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Print a line on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def quiet(active: bool) -> Iterator[None]:
    """If `active`, print only errors and verdicts that are not `good` until the block ends."""
    if not active:
        yield
        return
    with (
        warnings.catch_warnings(),
        progress.addressing(
            say=lambda line: None,
            insist=say,
            doubt=lambda line: say(f"warning: {line}"),
            bar=progress.no_bar,
        ),
    ):
        warnings.showwarning = lambda *_, **__: None
        yield


@contextmanager
def status(message: str) -> Iterator[None]:
    """On a terminal, show a line until the block ends."""
    shown = bool(message) and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    if shown:
        print(message, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print(" " * len(message), end="\r", file=sys.stderr, flush=True)


def say_compiling() -> None:
    """On a terminal, explain the wait of a first run."""
    if sys.stderr.isatty():
        progress.say("Compiling the projector. This happens once, and takes some seconds.")


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. A terminal shows the outermost bar."""
    if _bars or not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn()
    tail = (
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns,
        *tail,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(printable(label), total=total)
        _bars.append(label)
        try:
            yield lambda done: bar.update(task, completed=done)
        finally:
            _bars.pop()
