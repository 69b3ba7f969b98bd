"""One input or a folder of them: `{name}` in the output's name asks for the batch form."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from ctcli.base import inputs, progress
from ctcli.base.errors import InputError, warn
from ctcli.cli.console import say
from ctcli.cli.groups import FlagGroup
from ctcli.io.naming import NAME, fixed_folders, name_of

PANEL = "Many scans"
_NAMED = 5  # outputs in one warning


class Task(NamedTuple):
    """An input, and the output that it gives."""

    source: str
    output: str


class Work(ABC):
    """What a command does with each input of a batch."""

    prints_paths = True
    splits_one_input = False  # whether it can make a shard of one output

    @abstractmethod
    def inputs_among(self, entries: list[Path]) -> list[Path]:
        """Those of a folder's entries that are inputs."""

    def is_done(self, task: Task) -> bool:
        """Whether the whole output exists."""
        return Path(task.output).is_file()

    @abstractmethod
    def difference(self, task: Task) -> str | None:
        """A clause that says how an existing output differs from what this run would make."""

    @abstractmethod
    def run(self, task: Task) -> None:
        """Make the output."""

    def report(self, task: Task, status: str, error: str | None = None) -> None:
        """Tell stdout that a task is `done`, `skipped` or `failed`."""
        if self.prints_paths and status == "done" and task.output != "-":
            print(task.output, flush=True)


@dataclass(frozen=True)
class Batch(FlagGroup):
    """Flags that choose among a folder's inputs."""

    shard: Annotated[
        str | None,
        typer.Option(
            metavar="K/N",
            help="Take the K-th of N parts, counted from 0: of a folder's inputs, or in "
            "reconstruct of one scan's chunks, which the same command then joins.",
            rich_help_panel=PANEL,
        ),
    ] = None
    skip_existing: Annotated[
        bool,
        typer.Option(
            "--skip-existing", help="Do only what has no output yet.", rich_help_panel=PANEL
        ),
    ] = False

    def each(self, source: str, output: str, work: Work) -> None:
        """Do the work for each input. In a batch, one that fails is reported and the rest go on."""
        tasks = self._share(source, output, work)
        skipped = {
            task: _difference(task, work)
            for task in tasks
            if self.skip_existing and work.is_done(task) and not _is_own_input(task)
        }
        _report_differences(skipped)
        if tasks and len(skipped) == len(tasks):
            progress.say("Nothing to do: every output exists already.")
        statuses = []
        for task in tasks:
            if task in skipped:
                work.report(task, "skipped")
                continue
            try:
                work.run(task)
            except (InputError, OSError, MemoryError, RuntimeError) as error:
                cause = str(error) or "out of memory"
                work.report(task, "failed", cause)
                if NAME not in output:
                    raise
                say(f"error: {'' if task.source in cause else task.source + ': '}{cause}")
                statuses.append(2 if isinstance(error, InputError) else 1)
            else:
                work.report(task, "done")
        if statuses:
            say(f"error: {len(statuses)} of {len(tasks)} inputs failed.")
            raise typer.Exit(min(statuses))

    def _share(self, source: str, output: str, work: Work) -> list[Task]:
        """This shard's tasks, which do not depend on what the other shards have done."""
        from ctcli.flags.solving import Shard

        if NAME not in output and self.shard and not work.splits_one_input:
            raise InputError(f"--shard splits a folder. Put {NAME} in the output's name.")
        sources = _inputs(source, output, work) if is_batch(source, output) else [source]
        for each in sources:
            inputs.add(Path(each))
        part, parts = Shard.of(self.shard) if self.shard and NAME in output else (0, 1)
        if part >= len(sources):
            progress.say(
                f"Nothing to do: there are {len(sources)} inputs, and shard {self.shard} has none."
            )
        return [Task(each, output.replace(NAME, name_of(each))) for each in sources[part::parts]]


def is_batch(source: str, output: str) -> bool:
    """Whether the source is a folder of inputs, and not one input."""
    return NAME in output and Path(source).is_dir()


def _is_own_input(task: Task) -> bool:
    return Path(task.source).resolve() == Path(task.output).resolve()


def _difference(task: Task, work: Work) -> str | None:
    try:
        return work.difference(task)
    except InputError as error:
        return f"it cannot be compared with this run: {str(error).rstrip('.')}"


def _report_differences(skipped: dict[Task, str | None]) -> None:
    """Give one warning for each way in which outputs differ from what this run would make."""
    lines: dict[str, list[str]] = {}
    for task, difference in skipped.items():
        if difference:
            lines.setdefault(difference, []).append(task.output)
    for line, outputs in lines.items():
        more = f" and {len(outputs) - _NAMED} more" * (len(outputs) > _NAMED)
        subject = "each is" if len(outputs) > 1 else "it is"
        warn(f"{', '.join(outputs[:_NAMED])}{more}: {subject} skipped, though {line}.")


def _inputs(source: str, output: str, work: Work) -> list[str]:
    # An output folder inside the input folder is no input, or shards would disagree on the list.
    written = fixed_folders(output)
    entries = (e for e in Path(source).iterdir() if not e.name.startswith("."))
    found = work.inputs_among(sorted(e for e in entries if e.resolve() not in written))
    if not found:
        raise InputError(
            f"{source}: no inputs here. The batch form takes a folder with one file or folder a "
            "scan."
        )
    name, repeats = Counter(name_of(entry).casefold() for entry in found).most_common(1)[0]
    if repeats > 1:
        raise InputError(
            f"{source}: {repeats} inputs are named {name}, and would share one output. Rename one."
        )
    return list(map(str, found))
