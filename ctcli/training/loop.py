"""The training loop."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ctcli.base import inputs
from ctcli.base.errors import warn
from ctcli.base.runtime import describe, trains_in_float16
from ctcli.io import atomic
from ctcli.models.network import Network
from ctcli.models.weights import files
from ctcli.training import checkpoint
from ctcli.training.checkpoint import Point, Record
from ctcli.training.config import Training
from ctcli.training.objective import Objective, section, size_of
from ctcli.training.optimizer import Optimizers
from ctcli.training.prefetch import Prefetcher
from ctcli.training.processes import Processes
from ctcli.training.samples import Sampler
from ctcli.training.validation import Validation

WEIGHTS_NAME = files.NAME
CURVE_NAME = "curve.csv"
OUTPUTS = WEIGHTS_NAME, checkpoint.NAME, CURVE_NAME

_SAVE_SECONDS, _SAVE_SECONDS_A_PARAMETER = 60.0, 3e-5
_VALIDATION_SHARE = 0.03  # of the run's time, at most
_AVERAGED_STEPS = 500
_MOST_FAILED_STEPS = 20


class Trainer:
    """A run in progress. It scores and keeps a moving average of the weights that it trains."""

    def __init__(
        self,
        folder: Path,
        record: Record,
        training: Training,
        network: Network,
        sampler: Sampler,
        validation: Validation | None,
        processes: Processes,
    ) -> None:
        self.folder, self.record, self.training = folder, record, training
        self.sampler, self.validation, self.processes = sampler, validation, processes
        self.network = network.placed(processes.device).train()
        self.average = copy.deepcopy(self.network).eval().requires_grad_(False)
        self.objective = Objective(self.network, sampler, training)
        self.optimizers = Optimizers(self.network, training)
        self.stop_requested = False
        self._losses: list[float] = []
        self._rate = 0.0
        self._failures = self._skipped = 0  # steps that were not finite: in a row, and in all
        kind = "cuda" if processes.device.type == "cuda" else "cpu"
        halved = trains_in_float16(kind)
        self._scaler = torch.amp.GradScaler(kind, init_scale=2.0**12, enabled=halved)
        self._prefetcher: Prefetcher | None = None

    @property
    def save_seconds(self) -> float:
        """The time between checkpoints is a minute, or up to half an hour for a large network."""
        parameters = sum(parameter.numel() for parameter in self.network.parameters())
        return min(max(_SAVE_SECONDS, _SAVE_SECONDS_A_PARAMETER * parameters), 1800)

    @contextmanager
    def with_workers(self, workers: int) -> Iterator[None]:
        """Let this many worker processes prepare the samples until the block ends."""
        if workers:
            self._prefetcher = Prefetcher(self.sampler, workers)
            self.objective.draw = self._prefetcher.draw
        try:
            yield
        finally:
            if self._prefetcher:
                self._prefetcher.close()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.network.restore(section(tensors, "network"))
        self.average.restore(section(tensors, "average"))
        self.optimizers.restore(section(tensors, "optimizer"))
        self.objective.restore_pool(section(tensors, f"pool.{self.processes.rank}"))

    def kept_weights(self) -> dict[str, Tensor]:
        """The tensors of the run's weights file, which the main process sends to the others."""
        with inputs.recording(False):
            tensors = files.read(self.folder)[1] if self.processes.is_main else {}
        return self.processes.gather(tensors)[0]

    def run(
        self, seconds: float, on_step: Callable[[], None], on_point: Callable[[Point], None]
    ) -> None:
        """Train until the schedule ends, `seconds` have passed, or a stop is requested."""
        progress, module = self.record.progress, self.processes.wrap(self.objective)
        began, before = time.monotonic(), progress.seconds
        next_save, next_validation = self.save_seconds, 0.0
        done, first_step, self._skipped = progress.fraction >= 1, progress.step, 0
        while not done:
            self._step(module)
            elapsed, stop = self.processes.all_max(time.monotonic() - began, self.stop_requested)
            progress.step, progress.seconds = progress.step + 1, before + elapsed
            done = bool(stop) or elapsed >= seconds or progress.fraction >= 1
            self._check_failures()
            on_step()
            if done or elapsed >= next_save:
                validate = not stop and (done or elapsed >= next_validation)
                on_point(self._save(validate))
                now = time.monotonic() - began
                spent, now = self.processes.all_max(now - elapsed, now)
                next_save = now + self.save_seconds
                if validate:
                    next_validation = now + spent / _VALIDATION_SHARE
        # In float16, skipping a step is how the loss finds its scale.
        if self._skipped and self.processes.is_main and not self._scaler.is_enabled():
            warn(
                f"{self.record.model}: {self._skipped} of {progress.step - first_step} steps were "
                "skipped, because their loss or its gradient was not finite."
            )

    def _check_failures(self) -> None:
        """End a run that has skipped too many steps in a row, or every step of its schedule."""
        progress = self.record.progress
        never = self._failures == progress.step and not self._scaler.is_enabled()
        if self._failures <= _MOST_FAILED_STEPS and not (never and progress.fraction >= 1):
            return
        value = "gradient" if math.isfinite(self._losses[-1]) else "loss"
        raise RuntimeError(
            f"{self.record.model}: the {value} is not finite from the first step on. Look for a "
            "division by 0, or a root or logarithm of 0."
            if never
            else f"{self.record.model}: training diverged. The {value} is not finite from step "
            f"{progress.step - self._failures + 1} on. Lower learning_rate."
        )

    def _step(self, module: torch.nn.Module) -> None:
        progress, count = self.record.progress, self.training.accumulate
        phase = self.training.phase_at(progress.fraction)
        self.network.zero_grad()
        ahead = self._prefetcher.ahead if self._prefetcher else 0
        steps = range(progress.step, progress.step + 1 + ahead)
        seeds = [
            (self.record.seed, self.processes.rank, n, part) for n in steps for part in range(count)
        ]
        if self._prefetcher:
            self._prefetcher.expect((s, size_of(s, phase)[0], self.training.batch) for s in seeds)
        for seed in seeds[:count]:
            self.processes.seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
            loss = module(seed, phase)
            self._scaler.scale(loss / count).backward()
            self._losses.append(loss.item())
        for optimizer in self.optimizers.all:
            self._scaler.unscale_(optimizer)
        self._scaler.update()  # after an overflow, it halves the scale, and the step is skipped
        if not torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            self._failures, self._skipped = self._failures + 1, self._skipped + 1
            return
        self._failures, self._rate = 0, self.optimizers.step(progress.step, progress.fraction)
        share = max(1 / _AVERAGED_STEPS, 10 / (progress.step + 10))
        with torch.no_grad():
            for averaged, parameter in zip(
                self.average.parameters(), self.network.parameters(), strict=True
            ):
                averaged.lerp_(parameter, share)
            for kept, buffer in zip(self.average.buffers(), self.network.buffers(), strict=True):
                mean = kept.lerp(buffer, share) if buffer.is_floating_point() else buffer
                kept.copy_(mean.where(kept != buffer, buffer))  # a mask's infinities stay

    def _save(self, validate: bool) -> Point:
        progress = self.record.progress
        pools = self.processes.gather(self.objective.pool_tensors())
        losses, self._losses = [loss for loss in self._losses if math.isfinite(loss)], []
        score = (
            self.validation.psnr(self.average)
            if validate and self.validation and self.processes.is_main
            else None
        )
        score = score if score is not None and math.isfinite(score) else None
        mean = sum(losses) / len(losses) if losses else None
        point = Point(
            step=progress.step,
            minutes=progress.seconds / 60,
            loss=mean,
            learning_rate=self._rate,
            val_psnr=score,
        )
        if not self.processes.is_main:
            return point
        progress.curve.append(point)
        if (
            not self.validation
            or progress.best_psnr is None
            or (score is not None and score > progress.best_psnr)
        ):
            progress.best_psnr = score
            files.save(self.folder / WEIGHTS_NAME, self._header(), self.average)
        networks = {"network": self.network, "average": self.average}
        parts = {part: network.stored.state_dict() for part, network in networks.items()}
        parts |= {"optimizer": self.optimizers.tensors()} | {
            f"pool.{rank}": pool for rank, pool in enumerate(pools)
        }
        tensors = {
            f"{part}.{name}": tensor
            for part, named in parts.items()
            for name, tensor in named.items()
        }
        checkpoint.save(self.folder, self.record, tensors)
        rows = [
            ",".join("" if v is None else f"{v:.7g}" for v in p.model_dump().values())
            for p in progress.curve
        ]
        atomic.write_bytes(
            self.folder / CURVE_NAME, "\n".join([",".join(Point.model_fields), *rows, ""]).encode()
        )
        return point

    def _header(self) -> files.Header:
        record, progress = self.record, self.record.progress
        run = files.Run(
            command=record.command,
            minutes=round(progress.seconds / 60, 1),
            steps=progress.step,
            slices=record.slices,
            hardware=f"{describe(self.processes.device)}, processes: {self.processes.size}",
        )
        return files.Header(
            model=record.model,
            configuration=record.configuration,
            network=record.network,
            trained_for=self.sampler.trained_for(),
            runs=(*record.earlier_runs, run),
        )
