"""Tuning glibc's allocator. On any other system, nothing here has an effect.

It hands every large tensor back to the kernel, and faults its pages in again for the next layer.
Keeping them on the heap saves about a fifth of a network's time. Volumes that are kept there,
however, leave gaps between them that can add a third to the peak.
"""

import ctypes
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_ON_THE_HEAP = 9 << 20, 32 << 20  # bytes: the least that a U-Net's features need, and glibc's most
_is_ours: list[bool] = []


def _call(name: str, *numbers: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), name)(*numbers)


def take_over() -> None:
    """Keep freed tensors for reuse, in a process that belongs to ctcli."""
    _is_ours[:] = [True]
    _call("mallopt", _MMAP_THRESHOLD, _ON_THE_HEAP[1])
    _call("mallopt", _TRIM_THRESHOLD, 512 << 20)


def prepare_for(array_bytes: int) -> None:
    """Give back what is free, and keep arrays of about this size off the heap from now on."""
    _call("malloc_trim", 0)
    if _is_ours:
        least, most = _ON_THE_HEAP
        _call("mallopt", _MMAP_THRESHOLD, min(max(array_bytes * 3 // 4, least), most))
