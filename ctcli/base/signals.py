"""The signals with which a terminal, a user or a scheduler ends a job."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENDING = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGBREAK")


@contextmanager
def handled(handler: Callable[[int], object], *also: int) -> Iterator[None]:
    """Call `handler` on each of them. One that is ignored, as SIGHUP is under nohup, stays so.

    Only the main thread receives signals, so in any other this does nothing.
    """
    numbers = [*(getattr(signal, name) for name in _ENDING if hasattr(signal, name)), *also]
    earlier = {
        number: signal.signal(number, lambda received, _: handler(received))
        for number in numbers
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
