"""Settings that a process of ctcli's own makes before torch is loaded."""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager


def share_cores() -> None:
    """Torch's idle threads spin for milliseconds, on the cores that the projector needs next."""
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")


@contextmanager
def importing() -> Iterator[None]:
    """Large imports make a million objects that stay. Looking among them for garbage is slow."""
    if gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        gc.enable()
