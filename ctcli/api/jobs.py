"""The steps of `ctcli.solve`: plan from the headers, read and repair, solve the chunks, write."""

import json
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ctcli.api import uncertainty_files
from ctcli.api.result import Result
from ctcli.api.scans import Scan, flags_of, outline_of, prepared_scan
from ctcli.base import inputs, progress
from ctcli.base.errors import InputError, warn
from ctcli.flags.solving import Shard, Solving
from ctcli.imaging.scan import ScanData
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Array
from ctcli.io import atomic
from ctcli.io.images import Destination, format_of
from ctcli.io.writers.slice_names import is_pattern
from ctcli.measured.preparation import Prepared
from ctcli.projector.sampling import Sampling
from ctcli.reconstruction import records, resuming, stacks, store
from ctcli.reconstruction.budget import Budget, Estimate
from ctcli.reconstruction.job import Job
from ctcli.reconstruction.judging import ImageJudge
from ctcli.reconstruction.planning import Plan
from ctcli.reconstruction.running import Run
from ctcli.reconstruction.store import Store
from ctcli.reconstruction.workload import Workload

_PREVIEW_VIEWS = 100  # the most that an iterative method takes for a preview
# What a format takes on the disk while it is written, as a share of the image in float32. DICOM
# and integers with no window wait in float32 until their range is known.
_FILE_SHARES = {"png": 0.0, "series": 1.5, "dicom": 2.0}
_ANNOUNCED_SECONDS = 60.0  # a stack's plan is said only if it takes longer, or if it is asked for


@dataclass(frozen=True)
class Request:
    """One scan's job. `read` collects the files that it reads."""

    scan: Scan
    job: Job
    flags: Solving
    destination: Destination | None
    shard: Shard | None
    read: inputs.Inputs

    def run(self) -> Result:
        outline, flags = outline_of(self.scan), self.flags
        work = Workload.expected(outline, flags, self._views(outline))
        self.job.method.check_takes(Sampling.of(work.scan.geometry))
        budget, expected = self._planned(work)
        self._say(expected, flags.dry_run)
        if flags.dry_run:
            self.job.check(work.scan)
            self._say_how_rows_are_taken(expected.plan)
            return self._result(work.scan, records.planned(flags, self.job.method), expected)
        prepared = prepared_scan(self.scan, flags.repair)
        prepared = prepared.with_views(self._views(prepared.scan))
        record = records.at_start(flags.changed(**flags_of(self.scan)), self.job.method, prepared)
        if flags.save_settings:  # again, now that the inputs are known
            atomic.Target(flags.save_settings, flags.force).check()
        self.job.check(prepared.scan)
        with progress.phase("planning the chunks"):
            estimate, chunks = self._settled(prepared, budget, record)
        if estimate.differs_from(expected):
            self._say(estimate, after_survey=True)
        self._say_how_rows_are_taken(estimate.plan)
        run = self.job.start(prepared, estimate.plan, chunks)
        judge = ImageJudge(prepared, self.job.method, flags.units)
        if self.shard:
            self._solve_share(run, judge, self.shard)
            return self._result(prepared.scan, record, estimate, run)
        if done := sum(map(chunks.has, estimate.plan.chunks)):
            count = len(estimate.plan.chunks)
            progress.say(f"{outline.name}: {done} of its {count} chunks are solved already.")
        with resuming.kept_until_done(run):
            arrays = self._written(run, judge, record)
            arrays |= self._uncertainty(run, record)
        # Chunks from other settings are outdated, unless several runs write one folder's slices.
        if self._output and not is_pattern(str(self._output)):
            resuming.clear_outdated(store.folder_beside(str(self._output)))
        verdict = judge.verdict
        (progress.doubt if verdict.faults else progress.say)(f"{outline.name}: {verdict}")
        result = self._result(prepared.scan, record, estimate, run)
        return replace(result, arrays=arrays, _verdict=verdict)

    def _views(self, scan: ScanData) -> int | None:
        """The number of views to take. A preview has read only some, and may need fewer still."""
        count, asked = scan.geometry.counted_views, self.flags.take_views
        if not scan.previewed:
            return asked
        if not (asked or self.job.method.traits.is_direct):
            asked = count // math.ceil(count / _PREVIEW_VIEWS)
        return asked if asked and asked < count else None

    @property
    def _output(self) -> Path | None:
        is_file = self.destination and self.destination.name != "-"
        return Path(self.destination.name) if self.destination and is_file else None

    def _planned(self, work: Workload) -> tuple[Budget, Estimate]:
        """The plan from the headers. Chunks are kept where they can be, and have the room."""
        job, output = self.job, self._output
        can_keep = output is not None and job.method.is_repeatable and not work.scan.streamed
        if self.shard and not can_keep:
            raise InputError(
                "--shard keeps one scan's chunks beside its output. It needs a scan in a file, an "
                "output that is a file, and a model that is given by its name."
            )
        folder = store.folder_beside(str(output)) if can_keep else None
        budget = Budget(job.method, job.device, job.memory, output, self._file_bytes(work), folder)
        estimate = budget.estimate(work)
        is_short = not (self.shard or budget.has_room_beside_output(estimate))
        if is_short:
            budget = replace(budget, folder=None)
            estimate = budget.estimate(work)
        budget.check_disks(estimate)
        if is_short:
            warn(f"{output}: its disk has no room to keep the chunks, so a kill would lose them.")
        return budget, estimate

    def _file_bytes(self, work: Workload) -> float:
        if not self.destination or self.shard:
            return 0.0
        to, share = self.destination, 1.0
        if to.dtype:
            share = np.dtype(to.dtype).itemsize / 4 + (to.window is None)
        share = _FILE_SHARES.get(format_of(to.name), share)
        return work.result_bytes * (share + isinstance(self.flags.uncertainty, str))

    def _settled(
        self, prepared: Prepared, budget: Budget, record: records.Record
    ) -> tuple[Estimate, Store]:
        """The plan for the surveyed scan, or the one that another run of this command has begun."""
        work, job = Workload.of(prepared), self.job
        is_unasked = work.has_metal and "metal" not in prepared.survey.orders.flaws
        if is_unasked and not budget.fits(work):
            progress.say(f"{work.scan.name}: its metal is left in, for want of memory.")
            prepared.survey.leave_metal_in()
            work = Workload.of(prepared)
        if not budget.folder:
            return budget.estimate(work), Store()
        key = resuming.key_of(
            record, prepared.scan, job.method, job.device.type, self.read.values()
        )
        chunks = Store(budget.folder / key)
        if (
            chunks.is_new
            and any(budget.folder.glob("*/*.npy"))
            and not is_pattern(str(self._output))
        ):
            warn(
                f"{budget.folder} holds the chunks of a run with other data or other flags, such "
                "as another --memory. This run cannot use them, and begins anew."
            )
        estimate = budget.estimate(work, chunks.begun_room())
        if estimate.waiting or self.shard:
            if (room := chunks.agreed_room(estimate.plan.room)) != estimate.plan.room:
                estimate = budget.estimate(work, room)
            budget.check_begun(estimate)
        return estimate, chunks

    def _say(self, estimate: Estimate, always: bool = False, after_survey: bool = False) -> None:
        scan = estimate.plan.workload.scan
        if always or estimate.plan.solves_volumes or (estimate.seconds or 0) > _ANNOUNCED_SECONDS:
            opening = (
                "now that its data are known, " * after_survey + "a preview's " * scan.previewed
            )
            (progress.insist if always else progress.say)(f"{scan.name}: {opening}{estimate}.")
        if estimate.plan.is_split_for_memory:
            warn(
                f"{scan.name}: its rows are solved one at a time, since no slab of them fits in "
                "memory. More --memory gives a better image."
            )

    def _say_how_rows_are_taken(self, plan: Plan) -> None:
        scan = plan.workload.scan
        if plan.solves_volumes and not scan.is_volume:
            progress.say(f"{scan.name}: its rows are solved together. --by-slice keeps them apart.")
        elif reason := stacks.why_apart(plan.workload, self.job.method):
            progress.say(f"{scan.name}: {reason}")

    def _solve_share(self, run: Run, judge: ImageJudge, shard: Shard) -> None:
        chunks, name = run.plan.chunks, run.prepared.scan.name
        run.shard(*shard, judge)
        own = len(chunks[shard.part :: shard.parts])
        missing = sum(not run.store.has(chunk) for chunk in chunks)
        advice = " A lower --memory makes more chunks." * (not own and run.prepared.scan.is_volume)
        progress.say(
            f"{name}: this shard has {own} of the {len(chunks)} chunks, and {missing} are still "
            f"missing. The same command without --shard joins them.{advice}"
        )

    def _written(self, run: Run, judge: ImageJudge, record: records.Record) -> dict[str, Array]:
        """Write the image, or else return it. The record is completed before the last slice."""
        prepared, scan, solved = run.prepared, run.prepared.scan, run.slices(judge)

        def slices() -> Iterator[Array]:
            for done, values in enumerate(solved, 1):
                if done == prepared.slices:  # a writer need not ask for more than the last slice
                    record.update(records.at_end(prepared, judge.verdict))
                yield to_hu(values, scan.water) if self.flags.units == "hu" else values

        with closing(solved):
            if self.destination:
                name = self.job.method.name
                self.destination.write(scan, name, slices(), lambda: json.dumps(record))
                return {}
            plane = np.dtype((np.float32, scan.result_shape[1:]))
            return {"image": np.fromiter(slices(), plane, prepared.slices)}

    def _uncertainty(self, run: Run, record: records.Record) -> dict[str, Array]:
        """Write the expected error if it has a file. It is returned unless both arrays have one."""
        deviations, scan, flags = run.uncertainty, run.prepared.scan, self.flags
        if deviations is None:
            return {}
        if isinstance(flags.uncertainty, str):
            uncertainty_files.write(deviations, scan, flags, record, self.destination)
            progress.say(f"{scan.name}: its uncertainty is in {flags.uncertainty}.")
            if self.destination:
                return {}
        plane = np.dtype((np.float32, scan.result_shape[1:]))
        slices = uncertainty_files.slices(deviations, scan, flags.units)
        return {"uncertainty": np.fromiter(slices, plane, run.prepared.slices)}

    def _result(
        self, scan: ScanData, record: records.Record, estimate: Estimate, run: Run | None = None
    ) -> Result:
        plan = estimate.row() | ({"solved": run.solved} if run else {})
        return Result({}, scan.geometry, record, None, scan.without_data(), self.read, plan)
