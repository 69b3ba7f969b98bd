"""What goes to stderr: warnings, errors and progress bars. Users' text is never read as markup."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ctcli.base import progress

_DELAY = 1.0  # seconds that a phase must last before its bar is shown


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


@dataclass(eq=False)
class _Line:
    """One bar. It has a `task` in the display once it is shown."""

    label: str
    total: float | None
    done: float = 0.0
    began: float = field(default_factory=time.monotonic)
    task: Any = None


class _Display:
    """The open bars, a line each. It takes the terminal only while one of them is shown."""

    def __init__(self) -> None:
        self.lines: list[_Line] = []
        self.live: Any = None
        self._lock = threading.RLock()

    def open(self, line: _Line) -> None:
        with self._lock:
            self.lines.append(line)

    def show(self, line: _Line) -> None:
        """Show a bar that is still open, below the older ones."""
        with self._lock:
            if line not in self.lines:
                return
            self.live = self.live or _started_display()
            for each in self.lines[: self.lines.index(line) + 1]:
                if each.task is None:
                    each.task = self.live.add_task(each.label, total=each.total)
                    self.live.tasks[-1].start_time = each.began
                    self.live.update(each.task, completed=each.done)

    def update(self, line: _Line, done: float) -> None:
        with self._lock:
            line.done = done
            if line.task is not None:
                self.live.update(line.task, completed=done)

    def close(self, line: _Line) -> None:
        with self._lock:
            self.lines.remove(line)
            if line.task is not None:
                if len(self.live.tasks) > 1:
                    self.live.remove_task(line.task)
                else:
                    self.live.stop()
                    self.live = None
                line.task = None


def _started_display() -> Any:
    from rich import progress as bars
    from rich.console import Console

    live = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        get_time=time.monotonic,
    )
    live.start()
    return live


_display = _Display()


@contextmanager
def progress_bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. A terminal shows the bar after a second.

    The outermost bar shows at once if it has a total, since it is the one that users wait for.
    """
    if not (_display.lines or sys.stderr.isatty()):
        yield lambda done: None
        return
    line = _Line(printable(label), total)
    timer = threading.Timer(_DELAY, _display.show, [line])
    timer.daemon = True
    _display.open(line)
    try:
        timer.start()
        if total is not None and _display.lines == [line]:
            _display.show(line)
        yield lambda done: _display.update(line, done)
    finally:
        timer.cancel()
        _display.close(line)
