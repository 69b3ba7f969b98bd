"""Which stored chunks belong to a run, and how long they are kept."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.imaging.scan import ScanData
from ctcli.models import dependencies
from ctcli.models.methods import Method
from ctcli.reconstruction.records import Record
from ctcli.reconstruction.running import Run

# Seconds of solving that outlast a failure, and that outlast another run with the same output.
_WORTH_KEEPING, _WORTH_ASKING = 10.0, 600.0


def key_of(
    record: Record, scan: ScanData, method: Method, device_kind: str, files: Iterable[Path]
) -> str:
    """A name that differs wherever two runs' chunks can. The scan must have been surveyed.

    A clinical scan's digest covers little but its headers, so its `files` count with their dates.
    """
    stamps = sorted(
        (s.st_size, s.st_mtime_ns) for s in map(os.stat, files if scan.corrected else ())
    )
    noise = scan.noise and scan.noise.model_dump()
    data = scan.digest(), scan.fields_digest, noise, scan.water, scan.simulated, stamps
    code: tuple[object, ...] = (
        method.identity,
        dependencies.digests() if method.own else None,
        device_kind,
    )
    code += ("uncertainty",) * method.with_uncertainty
    text = json.dumps([record, data, code], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def clear_outdated(folder: Path) -> None:
    """Delete what runs with other settings have left for an output, unless it took them long."""
    for run in folder.glob("*"):
        with suppress(OSError):
            times = [file.stat().st_mtime for file in run.iterdir()]
            if max(times, default=0) - min(times, default=0) < _WORTH_ASKING:
                shutil.rmtree(run)
            else:
                progress.say(f"{run} holds the chunks of another run. Delete it if you need none.")
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def kept_until_done(run: Run) -> Iterator[None]:
    """Delete a run's chunks once the block has written its image. If it fails, they stay.

    A failure leaves nothing behind where next to nothing was solved.
    """
    try:
        yield
    except BaseException as error:
        store, was_stopped = run.store, not isinstance(error, Exception)
        is_worth = run.stored_seconds > (
            0 if was_stopped and run.prepared.scan.is_volume else _WORTH_KEEPING
        )
        if store.is_lasting and (is_worth or not store.is_new):
            if not isinstance(error, InputError):
                progress.say(
                    f"The finished chunks are kept in {store.folder.parent}, and the same command "
                    "goes on from them."
                )
        else:
            store.remove()
        raise
    run.store.remove()
