"""Settings that a process of ctcli's own makes before torch is loaded."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def share_cores() -> None:
    """Shorten the spinning of torch's idle threads, on cores that the projector needs next."""
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")


def use_huge_pages() -> None:
    """Let torch ask Linux for huge pages as NumPy does, which saves a volume its page faults."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector during large imports, whose million objects all stay."""
    if gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        atexit.register(_skip_last_collection)
        gc.enable()


def _skip_last_collection() -> None:
    """It takes long, but Triton prints a page about leaks if its objects are not collected."""
    if "triton" in sys.modules:
        gc.unfreeze()
    else:
        gc.freeze()
