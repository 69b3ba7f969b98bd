"""Compiling Numba kernels once, and running them on torch's number of threads."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from filelock import FileLock
from numba.core import event

from ctcli.base import progress

LANES = 16


class _Compiling(event.Listener):
    def on_start(self, _: Any) -> None:
        progress.compiling()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Compiling())

_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "arcp", "nsz", "nnan", "ninf"},
    "error_model": "numpy",
}


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function into each of its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that is cached as part of them."""
    return numba.njit(**_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Any:
    """Compile a subroutine that allocates nothing, so its arrays need no reference counts."""
    return numba.njit(_nrt=False, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the code on disk wherever a cache can be written."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(**_OPTIONS)(function)
    _load_quickly(dispatcher._cache)
    with suppress(AttributeError):  # Numba itself notices a change only in the kernel's own file
        index = dispatcher._cache._cache_file
        index._source_stamp = index._source_stamp, _sources_digest()
    compile_unlocked = dispatcher.compile
    lock = Path(dispatcher.stats.cache_path) / "compile.lock"

    # Numba numbers its cache files without a lock, so two jobs that compile different lane counts
    # at once could each leave its code under the other's entry.
    def compile_locked(signature: Any) -> Any:
        held = FileLock(lock)
        try:
            held.acquire(timeout=120)
        except (OSError, NotImplementedError):  # a file system with no locks
            return compile_unlocked(signature)
        try:
            return compile_unlocked(signature)
        finally:
            held.release()

    dispatcher.compile = compile_locked
    return dispatcher


@cache
def _sources_digest() -> str:
    """A digest of every file whose functions or constants are compiled into the kernels."""
    here = Path(__file__).parent
    files = [
        *sorted(here.glob("*.py")),
        here.parent / "free/faces.py",
        here.parent / "helix/weighted_fbp.py",
    ]
    return hashlib.sha256(
        b"".join(file.read_bytes() for file in files if file.is_file())
    ).hexdigest()


def _load_quickly(cache: Any) -> None:
    """Make the cache load only Numba's runtime, where it would load the whole compiler."""
    load_fully = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except (ImportError, AttributeError, TypeError, OSError):  # another Numba, or a bad disk
            return load_fully(signature, context)

    cache.load_overload = load


@inline
def aligned_zeros(size: int) -> Any:
    """A float32 array of zeros aligned to a cache line, so no 16-lane cell straddles two."""
    spare = np.zeros(size + 16, np.float32)
    skip = (-np.int64(spare.ctypes.data) & 63) // 4
    return spare[skip : skip + size]


def zeros(*shape: int) -> torch.Tensor:
    """A float32 tensor of zeros that starts on a cache line.

    NumPy asks for large pages, where torch's many small ones take a tenth of a projection's time.
    """
    spare = np.zeros(math.prod(shape) + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return torch.from_numpy(spare[skip : len(spare) - 16 + skip].reshape(shape))


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="ctcli")


if hasattr(os, "register_at_fork"):  # a forked child, such as a DataLoader's, has no threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run(tasks: Sequence[Callable[[], object]]) -> None:
    """Run tasks on torch's number of threads, and wait for all of them."""
    threads = torch.get_num_threads()
    queue = list(reversed(tasks))

    def work() -> None:
        while True:
            try:
                task = queue.pop()
            except IndexError:
                return
            task()

    helpers = [_pool(threads - 1).submit(work) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        work()
    finally:
        queue.clear()
        wait(helpers)
    for helper in helpers:
        helper.result()


def spans(size: int, parts: int) -> list[tuple[int, int]]:
    """Split range(size) into at most `parts` runs of nearly equal length."""
    parts = max(1, min(parts, size))
    return [(size * part // parts, size * (part + 1) // parts) for part in range(parts)]


def groups(begin: int, end: int, most: int) -> Iterator[slice]:
    """Runs of slices whose lengths are powers of two."""
    while begin < end:
        size = min(most, 1 << (end - begin).bit_length() - 1)
        yield slice(begin, begin + size)
        begin += size
