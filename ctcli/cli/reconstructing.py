"""The work of `ctcli reconstruct`: solve each scan, print its row, and set the exit status."""

import json
import time
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import typer

import ctcli
from ctcli.base import progress, runtime
from ctcli.base.errors import InputError
from ctcli.base.rows import Row, strict, to_json
from ctcli.cli import console, scan_rows
from ctcli.cli.batch import Batch, Task, Work, is_batch
from ctcli.cli.scan_flags import Given, ScanFlags
from ctcli.flags.frames import RawFrames
from ctcli.flags.solving import Solving
from ctcli.io import companions, images, naming, readers, scans
from ctcli.io.folders import suffix
from ctcli.io.naming import NAME
from ctcli.measured.loading import with_files_found
from ctcli.measured.verdict.grades import GRADES
from ctcli.models.methods import Method, load_method
from ctcli.reconstruction import earlier_runs
from ctcli.reconstruction.records import Record, planned

_KEPT_MODELS = 4  # where each scan's settings or weights name its own


def run(source: str, output: str, typed: dict[str, Any]) -> None:
    """Reconstruct one scan or a folder of them, with the flags that were typed."""
    flags = ScanFlags(typed if is_batch(source, output) else naming.filled(typed, source), source)
    batching = flags.batching
    with console.quiet(batching.quiet):
        work = _Reconstruction(flags)
        work.check(output, typed)
        try:
            Batch(batching.shard, batching.skip_existing).each(source, output, work)
        except (typer.Exit, KeyboardInterrupt, SystemExit):  # some scans failed, or a signal came
            work.print_solved()
            raise
        work.print_solved()
    if batching.fail_on:
        grades = GRADES[GRADES.index(batching.fail_on) :]
        if count := sum(row["verdict"] in grades for row in work.rows.values()):
            console.say(
                f"error: the verdict is {' or '.join(grades)} for {count} of {len(work.rows)} "
                f"scans, and --fail-on {batching.fail_on} was given. The images are written."
            )
            raise typer.Exit(3)


class _Reconstruction(Work):
    """It solves scans, and keeps the row of each that is solved or skipped."""

    splits_one_input = True

    def __init__(self, flags: ScanFlags) -> None:
        self.flags, self.batching = flags, flags.batching
        self.prints_paths = not (self.batching.quiet or self.batching.rows_flag)
        self._shard: str | None = None  # of one scan's chunks
        self.rows: dict[Task, Row] = {}
        self._solved: list[Row] = []
        self._plans: dict[str, Record] = {}
        self._device = cache(runtime.choose_device)
        self._load = lru_cache(_KEPT_MODELS)(load_method)

    def check(self, output: str, typed: Given) -> None:
        """Refuse once what would be wrong for every scan, and load a model that they share."""
        shared = self.flags.shared
        flags = Solving.of(naming.fixed(shared))
        self._shard = None if NAME in output else self.batching.shard
        if (rows_flag := self.batching.rows_flag) and output == "-":
            raise InputError(
                f"{rows_flag} and the output - both write to stdout. Name an output file."
            )
        for flag in ("save_settings", "uncertainty"):
            if NAME in output and getattr(flags, flag) and not naming.has_name(typed.get(flag)):
                name = flag.replace("_", "-")
                raise InputError(f"--{name} writes a file for each scan. Put {NAME} in its name.")
        if flags.uncertainty is True:
            raise InputError("--uncertainty needs a file's name, such as error.nii.gz.")
        images.Destination(output, like=shared.get("like"))
        runtime.configure(flags.threads)
        self._device(flags.device)
        if not (self.flags.vary or naming.has_name([shared.get("model"), shared.get("weights")])):
            self._method(flags)

    def inputs_among(self, entries: list[Path]) -> list[Path]:
        raw = RawFrames.of(str(text)) if (text := self.flags.shared.get("raw")) else None
        candidates = [entry for entry in entries if scans.could_be_scan(entry, raw)]
        others = [e for e in entries if e.is_dir() or suffix(e) in readers.PICKLES]
        kept = companions.scans_among([*{*candidates, *others}], self.flags.of_all(candidates))
        if passed_over := sorted(entry.name for entry in set(kept) - set(candidates)):
            shown = ", ".join(passed_over[:5]) + ", ..." * (len(passed_over) > 5)
            progress.say(f"No scan is recognised in {shown}. Pass one alone to see why.")
        return sorted(set(kept) & set(candidates))

    def is_done(self, task: Task) -> bool:
        return all(self._parts_present(task))

    def _parts_present(self, task: Task) -> list[bool]:
        try:
            slices = Solving.of(naming.fixed(self.flags.shared)).slices
            error_map = naming.filled(self.flags.shared, task.source).get("uncertainty")
            outputs = [task.output, *([str(error_map)] if error_map else [])]
            return [part for name in outputs for part in images.parts_present(name, slices)]
        except InputError:  # solving the scan reports this
            return [False]

    def difference(self, task: Task) -> str | None:
        record = earlier_runs.record_of(task.output, self._saved_settings(task))
        self.rows[task] = scan_rows.of_record(task, record)
        return earlier_runs.difference(task.output, record, self._plan(task))

    def run(self, task: Task) -> None:
        began = time.perf_counter()
        saved, given = self.flags.of(task.source)
        flags = Solving.of(given)
        parts = self._parts_present(task) if self.batching.skip_existing else []
        if any(parts) and not all(parts) and not flags.force:
            raise InputError(
                f"{task.output}: only some of its files exist. With --skip-existing, --force makes "
                "such outputs again and leaves the whole ones alone."
            )
        keywords = {key: value for key, value in given.items() if key in Solving.model_fields}
        keywords |= {"model": self._method(flags), "weights": None}
        keywords["device"] = self._device(flags.device)
        result = ctcli.solve(task.source, output=task.output, shard=self._shard, **keywords)
        exact: Row = {"seconds": round(time.perf_counter() - began, 3)}
        if result.verdict:
            saved.compare(result.record, self.flags.typed)
            exact["misfit"] = result.misfit
        else:
            self.prints_paths = False  # no image has been written
            exact = result.plan | (exact if self._shard and not flags.dry_run else {})
        self.rows[task] = scan_rows.of_record(task, result.record) | exact
        self._solved.append(self.rows[task])

    def report(self, task: Task, status: str, error: str | None = None) -> None:
        super().report(task, status, error)
        row = self.rows.get(task) or scan_rows.of_record(task, None)
        if status == "skipped" and row["verdict"] not in ("good", None):
            causes = f" ({row['causes'].replace(',', ', ')})" if row["causes"] else ""
            progress.doubt(
                f"{task.output}: it is skipped, and its verdict was {row['verdict']}{causes}."
            )
        if self.batching.jsonl:
            print(json.dumps(strict(row | {"status": status, "error": error})), flush=True)

    def print_solved(self) -> None:
        """Print the array of `--json`."""
        if self.batching.as_json:
            print(to_json(self._solved), flush=True)

    def _method(self, flags: Solving) -> Method:
        method = self._load(flags.model, self._device(flags.device), flags.weights)
        return method.with_options(**flags.options(method.takes))

    def _saved_settings(self, task: Task) -> Path | None:
        try:
            given = self.flags.of(task.source)[1]
        except InputError:
            given = naming.filled(self.flags.shared, task.source)
        return Path(given["save_settings"]) if given.get("save_settings") else None

    def _plan(self, task: Task) -> Record:
        """What this run would record. Scans with the same flags share the digests of its files."""
        given = self.flags.of(task.source)[1] | {"like": None, "save_settings": None}
        flags = with_files_found(Solving.of(given), task.source)
        if (key := repr(flags)) not in self._plans:
            self._plans[key] = planned(flags, self._method(flags))
        return self._plans[key]
