"""What goes to stderr: warnings, errors and progress bars. Users' text is never read as markup."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_bars: list[str] = []  # the labels of those that are showing


def printable(text: str) -> str:
    """Control characters in a file's name or header would act on the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Print a line on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def status(message: str) -> Iterator[None]:
    """On a terminal, show a line until the block ends."""
    shown = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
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
        say("Compiling the projector. This happens once, and takes some seconds.")


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. A terminal shows the outermost bar."""
    if _bars or not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    tail = (
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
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
