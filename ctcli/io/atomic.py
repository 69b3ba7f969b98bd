"""Outputs appear whole or not at all: they are written under a hidden name, then renamed."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ctcli.errors import InputError

SLICE_NAME = re.compile(r"slice-\d+\.dcm")


def check_free(path: Path, force: bool, folder: bool = False) -> None:
    """Called before the work starts, so that nobody waits for a result that has nowhere to go."""
    parent = next(p for p in path.absolute().parents if p.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write in {parent}. Choose another output.")
    if not path.exists():
        return
    if path.is_dir() != folder:
        raise InputError(
            f"{path}: this is a {'folder' if path.is_dir() else 'file'}. Choose another output."
        )
    if not folder and not path.is_file():
        raise InputError(f"{path}: not an ordinary file. Choose another output.")
    inside = [entry.name for entry in path.iterdir()] if folder else []
    if folder and path.resolve() == Path.cwd():
        raise InputError(f"{path}: a series cannot replace the current folder. Name a new one.")
    if not all(SLICE_NAME.fullmatch(name) or name == ".DS_Store" for name in inside):
        raise InputError(
            f"{path}: the folder holds files that ctcli did not write. Choose another output."
        )
    if not force and (inside or not folder):
        raise InputError(f"{path}: it exists already. Pass --force to replace it.")


def check_distinct(source: str, output: str) -> None:
    if (
        output != "-"
        and Path(output).exists()
        and Path(source).exists()
        and Path(output).samefile(source)
    ):
        raise InputError(f"{output}: this is the input. Choose another output.")


@contextmanager
def staging(*targets: Path) -> Iterator[list[Path]]:
    """Paths to write, which become `targets` when the block ends well. The first appears last.

    Several targets share a folder and belong together, as a sinogram and its JSON do: a crash
    between their renames leaves the first missing, never paired with the wrong companion.
    """
    targets = tuple(Path(os.path.realpath(target)) for target in targets)
    made = [parent for parent in targets[0].parents if not parent.exists()]
    targets[0].parent.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".ctcli-", suffix=".partial", dir=targets[0].parent))
    try:
        drafts = [stage / target.name for target in targets]
        yield drafts
        for draft in drafts:
            _flush(draft)
        _publish(drafts, targets, stage)
        made = []
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise OSError(
            f"{targets[0]}: could not be written ({cause}). Nothing was changed."
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        with suppress(OSError):
            for parent in made:
                parent.rmdir()


def _publish(drafts: list[Path], targets: tuple[Path, ...], stage: Path) -> None:
    if len(targets) == 1 and not targets[0].is_dir():
        drafts[0].replace(targets[0])
        return
    moves = [(t, stage / f".earlier-{n}") for n, t in enumerate(targets) if t.exists()]
    moves += reversed(list(zip(drafts, targets, strict=True)))
    done = []
    try:
        for source, destination in moves:
            done.append((source, destination))
            source.replace(destination)
    except BaseException:
        for source, destination in reversed(done):
            if destination.exists() and not source.exists():
                destination.replace(source)
        raise


def _flush(path: Path) -> None:
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())


def write_bytes(path: Path, data: bytes) -> None:
    with staging(path) as (draft,):
        draft.write_bytes(data)
