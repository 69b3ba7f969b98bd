"""Fitting a job into the memory and the disks that it has, or refusing it with advice."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from ctcli.base import disks, runtime
from ctcli.base.errors import InputError
from ctcli.models.methods import Method, load_method
from ctcli.reconstruction.planning import Plan, make_plan
from ctcli.reconstruction.store import size_of_files
from ctcli.reconstruction.workload import Workload

_BASE_BYTES = 0.5e9  # Python, PyTorch, Numba's compiler and the libraries' own buffers
_SPARE = 1.08  # times the arrays, for the gaps that the allocator leaves between them
_FREE_SHARE, _SMALL_JOB = 0.7, 0.2e9
_CACHE_SHARE = 0.4  # of what is left on its disk, or in memory if it lies there
_START_SECONDS = 4.0


@dataclass(frozen=True)
class Estimate:
    """What a plan takes, in bytes and seconds. The time is None on a GPU, where it is not known."""

    plan: Plan
    memory: float
    scratch: float  # in the folder for temporary files
    waiting: float  # beside the output, where finished chunks wait
    seconds: float | None

    def row(self) -> dict[str, Any]:
        """The figures under the keys of `--dry-run --json`."""
        return {
            "shape": list(self.plan.workload.wanted.shape),
            "chunks": len(self.plan.chunks),
            "memory_gb": math.floor(self.memory / 1e6) / 1e3,
            "disk_gb": math.ceil((self.scratch + self.waiting) / 1e6) / 1e3,
            "seconds": self.seconds and float(f"{self.seconds:.3g}"),
        }

    def differs_from(self, other: "Estimate") -> bool:
        """Whether the two differ by enough to tell the user."""
        ours, theirs = self.row(), other.row()
        if any(ours[key] != theirs[key] for key in ("shape", "chunks")):
            return True
        times = [estimate.seconds or 1 for estimate in (self, other)]
        return self.memory > 1.05 * other.memory or max(times) > 1.5 * min(times)

    def __str__(self) -> str:
        plan = self.plan
        kind = "boxes" if plan.is_joined else "slabs" if plan.solves_volumes else "chunks"
        parts = [f"about {_gigabytes(self.memory)} of memory"]
        places = {"in TMPDIR": self.scratch, "of chunks beside the output": self.waiting}
        files = [f"{_gigabytes(size)} {place}" for place, size in places.items() if size]
        parts += files or ["no temporary disk"]
        parts += [] if self.seconds is None else [_roughly(self.seconds)]
        return (
            f"{' x '.join(map(str, plan.workload.wanted.shape))} voxels by {plan.costs.method.name}"
            + f", in {len(plan.chunks)} {kind}," * (len(plan.chunks) > 1)
            + f" take {', '.join(parts[:-1])} and {parts[-1]}"
        )


@dataclass(frozen=True)
class Budget:
    """A method on a device with `memory` bytes, or else with most of what is free.

    The image takes `image_bytes` at `output`. Finished chunks are kept in `folder`, if there is
    one. `exact` and `whole` are as in `make_plan`.
    """

    method: Method
    device: torch.device
    memory: float | None = None
    output: Path | None = None
    image_bytes: float = 0.0
    folder: Path | None = None
    exact: bool = False
    whole: bool = False
    scratch: Path | None = None  # the folder for temporary files, if not the system's

    def estimate(self, work: Workload, room: float | None = None) -> Estimate:
        """The best plan that fits. With `room`, it is the one that an earlier run has begun."""
        if found := self._fitted(work, room):
            return found
        needed = self._least_memory(work)
        raise InputError(
            f"{work.scan.name}: {self.method.name} needs about {needed / 1e9:.1f} GB of memory "
            f"even in its smallest chunks, and {self._described_limit()}. "
            f"Try {', or '.join(self._remedies(work, needed))}. More memory also saves time."
        )

    def fits(self, work: Workload) -> bool:
        """Whether any plan fits."""
        return self._fitted(work) is not None

    def check_begun(self, estimate: Estimate) -> None:
        """Refuse a plan that another run has begun with more memory than this one has."""
        if estimate.memory > 1.001 * (limit := self.memory or self._free + _BASE_BYTES):
            raise InputError(
                f"{estimate.plan.workload.scan.name}: the chunks that another run has begun take "
                f"{estimate.memory / 1e9:.2f} GB of memory here, and this run has "
                f"{limit / 1e9:.2f}. Run it where that one ran, or delete {self.folder}."
            )

    def limit(self) -> float:
        """The bytes that the job may take. Free memory counts in steps, so that plans repeat."""
        free = max(_FREE_SHARE * self._free, 1)
        steps = 1e9 * 2 ** (math.floor(4 * math.log2(free / 1e9)) / 4)
        # Most of the base is taken already, so a small job runs even where little is left.
        return self.memory or max(steps, _BASE_BYTES + min(steps, _SMALL_JOB))

    def _fitted(self, work: Workload, room: float | None = None) -> Estimate | None:
        limit = self.limit()
        if room is not None:
            return self._within(work, room, limit)
        room = (limit - self._fixed(work)) / _SPARE
        estimate = self._within(work, room, limit)
        # Files that lie in memory take room from the chunks, and smaller chunks need more of them.
        for _ in range(3):
            if estimate and estimate.memory > limit:
                room = min(room, estimate.plan.bytes) - 1.01 * (estimate.memory - limit) / _SPARE
                estimate = self._within(work, room, limit)
        return estimate if estimate and estimate.memory <= limit else None

    def _fixed(self, work: Workload) -> float:
        """The memory that is taken whatever the chunks are. On a GPU, it is the GPU's."""
        return _BASE_BYTES + work.held_bytes * self._is_on_cpu

    @property
    def _is_on_cpu(self) -> bool:
        return self.device.type in ("cpu", "mps")

    @property
    def _scratch(self) -> Path:
        return self.scratch or Path(tempfile.gettempdir())

    def _within(self, work: Workload, room: float, limit: float) -> Estimate | None:
        plan = room > 0 and make_plan(work, self.method, self.device, room, self.exact, self.whole)
        if not plan:
            return None
        stored = plan.stored_bytes(self.folder is not None)
        scratch = work.scan.copied_bytes + stored * (self.folder is None)
        scratch += work.result_bytes * self.method.with_uncertainty
        waiting = stored * (self.folder is not None)
        # The cache only saves time, so it takes no more than the disk or the memory can spare.
        spare = _CACHE_SHARE * max(self._scratch_room(waiting) - scratch, 0)
        if disks.is_in_memory(self._scratch):
            spare = min(spare, _CACHE_SHARE * (limit - self._fixed(work)))
        plan = replace(plan, cache_bytes=spare)
        scratch += plan.cached_bytes
        files = scratch * disks.is_in_memory(self._scratch)
        files += waiting * bool(self.folder and disks.is_in_memory(self.folder))
        arrays = max(plan.bytes, work.survey_bytes * self._is_on_cpu)
        memory = self._fixed(work) + _SPARE * arrays + files * self._is_on_cpu
        seconds = _START_SECONDS + plan.seconds if self.device.type == "cpu" else None
        return Estimate(plan, memory, scratch, waiting, seconds)

    def _beside_output(self, waiting: float) -> float:
        """The bytes that are still to be written beside the output."""
        return self.image_bytes + max(waiting - self._done_bytes, 0)

    @cached_property
    def _done_bytes(self) -> int:
        return size_of_files(self.folder) if self.folder else 0

    def _scratch_room(self, waiting: float) -> float:
        is_shared = self.output is not None and disks.are_on_one(self.output, self._scratch)
        return disks.free_bytes(self._scratch) - self._beside_output(waiting) * is_shared

    def has_room_beside_output(self, estimate: Estimate) -> bool:
        """Whether the output's disk can take the image and the chunks that wait there."""
        needed = self._beside_output(estimate.waiting)
        return self.output is None or needed <= disks.free_bytes(self.output)

    def check_disks(self, estimate: Estimate) -> None:
        """Refuse a job whose files would fill a disk."""
        if self.output and not self.has_room_beside_output(estimate):
            what = "the chunks take" if estimate.waiting else "the image takes"
            raise InputError(
                f"{self.output}: {what} {_gigabytes(self._beside_output(estimate.waiting))}, and "
                f"its disk has {_gigabytes(disks.free_bytes(self.output))} free. Choose an output "
                "on another disk, or a part of the image with --slices or --region."
            )
        if estimate.scratch > (room := self._scratch_room(estimate.waiting)):
            raise InputError(
                f"{estimate.plan.workload.scan.name}: its temporary files take "
                f"{_gigabytes(estimate.scratch)}, and {self._scratch} has room for "
                f"{_gigabytes(room)}. Set TMPDIR to a folder with more room."
            )

    def _least_memory(self, work: Workload) -> float:
        """The fewest tenths of a GB that would do, or a little more."""
        tenths = math.floor(max(self.limit(), self._fixed(work)) / 1e8) + 1
        while not replace(self, memory=tenths * 1e8)._fitted(work) and tenths < 10**7:
            tenths = math.ceil(1.15 * tenths)
        return tenths * 1e8

    def _described_limit(self) -> str:
        if self.memory:
            return f"--memory is {self.memory / 1e9:g}"
        return (
            f"ctcli takes at most {_FREE_SHARE:.0%} of the {self._free / 1e9:.2f} GB that are free"
        )

    @cached_property
    def _free(self) -> float:
        """What was free when it was first asked, which is before the scan is read."""
        return runtime.free_memory(self.device)

    def _remedies(self, work: Workload, needed: float) -> Iterator[str]:
        """Changes to the command. Each that names a value has been planned, and fits."""
        is_free = needed <= self._free + _BASE_BYTES
        if self.exact:  # `evaluate` has no --memory
            yield "a smaller --size, or a machine with more memory"
            return
        yield f"--memory {needed / 1e9:.1f}" + " on a machine that has so much free" * (not is_free)
        if disks.is_in_memory(self._scratch) and replace(self, scratch=Path.home())._fitted(work):
            yield f"TMPDIR on a disk, since {self._scratch} lies in memory"
        waits_in_memory = self.folder and disks.is_in_memory(self.folder)
        if waits_in_memory and replace(self, folder=Path.home())._fitted(work):
            yield "an output on a disk, since its folder lies in memory"
        for name in ("tv", "fbp"):
            wanted = self.method.with_uncertainty
            other = replace(
                self, method=replace(load_method(name, self.device), with_uncertainty=wanted)
            )
            if name == self.method.name or not {*self.method.options} <= {*other.method.takes}:
                continue
            if other._fitted(work):
                yield f"--model {name}"
                return
            if name == "fbp" and (less := other._least_memory(work)) < needed:
                yield f"--model fbp with --memory {less / 1e9:.1f}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e8 else f"{math.ceil(size / 1e6)} MB"


def _roughly(seconds: float) -> str:
    value, unit = next(
        (seconds / size, unit)
        for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
        if seconds >= 2 * size or size == 1
    )
    return f"{max(2, round(value))} {unit}"
