"""Worker processes that draw the next steps' samples while the network trains."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor

import torch
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.training.examples import Example
from ctcli.training.samples import Sampler

Draw = tuple[tuple[int, ...], int, int]  # seed, size and batch

_sampler: Sampler  # in a worker


def _start(sampler: Sampler, parent: int) -> None:
    global _sampler
    _sampler, sampler.device, sampler.backend = sampler, torch.device("cpu"), "auto"
    torch.set_num_threads(1)
    # The parent hears of these too, and it stops the workers once its checkpoint is written.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)

    def outlive_nobody() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()


def _draw(draw: Draw) -> Example:
    """With arrays, because tensors would travel through shared memory, which containers limit."""
    example = _sampler.draw(*draw)
    return example.converted(Tensor.numpy, example.problem.projector)


class Prefetcher:
    """Gives what `Sampler.draw` gives, since a sample is a function of its seed."""

    def __init__(self, sampler: Sampler, workers: int) -> None:
        if "fork" not in multiprocessing.get_all_start_methods():
            raise InputError("--workers needs Linux or macOS. Leave it out.")
        self.sampler, self.ahead = sampler, 2 * workers
        context = multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(workers, context, _start, (sampler, os.getpid()))
        self._pending: dict[Draw, Future[Example]] = {}

    def expect(self, draws: Iterable[Draw]) -> None:
        """Start on these, and drop all others."""
        old, self._pending = self._pending, {}
        for draw in draws:
            self._pending[draw] = old.pop(draw) if draw in old else self._pool.submit(_draw, draw)
        for future in old.values():
            future.cancel()

    def draw(self, seed: Sequence[int], size: int, batch: int) -> Example:
        example = self._pending[tuple(seed), size, batch].result()
        projector = self.sampler.projector(example.problem.projector.geometry)
        return example.converted(lambda v: torch.from_numpy(v).to(self.sampler.device), projector)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
