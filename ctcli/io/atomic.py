"""Outputs appear whole or not at all, and replace only what they were allowed to.

They are written in a hidden folder, and moved into place by operations that fail where the name
is taken.
"""

import errno
import os
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from ctcli.base import inputs
from ctcli.base.errors import InputError, writing
from ctcli.io.folders import suffix

_LOCK_NAME = ".ctcli.lock"


@dataclass(frozen=True)
class Target:
    """An output's name. With `force`, what stands there may be replaced.

    A file that belongs with others has `is_ours`, and replaces only a file which that accepts.
    """

    path: Path
    force: bool = False
    folder: bool = False
    is_ours: Callable[[Path], bool] | None = None

    def check(self) -> None:
        """Refuse an output that cannot be written. This is called before the work starts."""
        parent = next(p for p in self.path.absolute().parents if p.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"{self.path}: cannot write in {parent}. Choose another output.")
        if reason := self.obstacle(self.path):
            raise InputError(f"{self.path}: {reason}")

    def obstacle(self, present: Path) -> str | None:
        """The reason why this output may not replace the file or folder `present`, or None."""
        if self.is_ours and present.is_symlink():
            return (
                "this is a link, and the output's files must lie together. Choose another output."
            )
        if not present.exists():
            return None
        if present.is_dir() != self.folder:
            return f"this is a {'folder' if present.is_dir() else 'file'}. Choose another output."
        if not self.folder and not present.is_file():
            return "not an ordinary file. Choose another output."
        if self.folder and present.resolve() == Path.cwd():
            return "a series cannot replace the current folder. Name a new one."
        files = list(present.iterdir()) if self.folder else [present]
        if any(map(inputs.contains, files)):
            return "this is the input, or a file that the command reads. Choose another output."
        if self.is_ours and present.stat().st_size and not self.is_ours(present):
            return (
                "the output would replace this file, and nothing shows that ctcli wrote it. Move "
                "it away, or choose another output."
            )
        if self.folder and files:
            from ctcli.io.dicom.ownership import is_our_slice

            if not all(file.name == ".DS_Store" or is_our_slice(file) for file in files):
                return "the folder holds files that ctcli did not write. Choose another output."
        if files and not self.force:
            return "it exists already. Pass --force to replace it."
        return None


@contextmanager
def staging(*targets: Target, checked: bool = False) -> Iterator[list[Path]]:
    """Paths to write, which become `targets` when the block ends well. The first appears last.

    Several targets share a folder and belong together, as a sinogram and its JSON do: a crash
    between their renames leaves the first missing, never paired with the wrong companion.
    """
    for target in () if checked else targets:
        target.check()
    places = [Path(os.path.realpath(target.path)) for target in targets]
    with writing(targets[0].path, "Nothing was changed."), _folder(places[0].parent):
        stage = _new_stage(places[0])
        try:
            drafts = [stage / place.name for place in places]
            with _locked(stage):
                yield drafts
                _finish(drafts, targets, places)
        finally:
            _remove_stage(stage)


def _finish(drafts: list[Path], targets: Sequence[Target], places: list[Path]) -> None:
    for draft in drafts:
        _flush(draft)
    if not _publish(drafts, targets, places):
        keep = _keep_together if targets[0].is_ours else _keep_beside
        kept = keep(drafts, places)
        raise RuntimeError(
            f"{targets[0].path}: something else was written there while this job ran, and it is "
            f"left as it is. The result is in {_shown(kept, targets[0].path)}."
        )


def _remove_stage(stage: Path) -> None:
    """What was set aside and could not be put back is somebody's only copy, and stays."""
    if not (stage / ".earlier").exists() or not any((stage / ".earlier").iterdir()):
        shutil.rmtree(stage, ignore_errors=True)


def _new_stage(place: Path) -> Path:
    """Make a hidden folder with the usual permissions, in place of any that a kill has left.

    On Windows `tempfile.mkdtemp` admits only the author, and files keep that when they move out.
    """
    prefix = f".ctcli-{zlib.crc32(os.fsencode(place.name)):08x}-"
    for earlier in place.parent.glob(f"{prefix}*.partial"):
        # A job takes its lock before it writes anything else there.
        with suppress(OSError):
            if {file.name for file in earlier.iterdir()} - {_LOCK_NAME}:
                with _locked(earlier) as is_abandoned:
                    pass
                if is_abandoned:
                    _remove_stage(earlier)
    stage = place.parent / f"{prefix}{os.urandom(6).hex()}.partial"
    stage.mkdir()
    return stage


@contextmanager
def _locked(stage: Path) -> Iterator[bool]:
    """Hold a stage's lock, and say whether that worked. The system frees it after a kill."""
    from filelock import FileLock

    lock = FileLock(stage / _LOCK_NAME)
    with suppress(OSError, NotImplementedError):  # it is taken, or the file system has no locks
        lock.acquire(timeout=0)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def write_bytes(path: Path, data: bytes, force: bool = True) -> None:
    """Publish a finished result. Whether its name is free was checked before the work."""
    with staging(Target(path, force), checked=True) as (draft,):
        draft.write_bytes(data)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold a folder that a job writes to again and again. A second job is refused."""
    from filelock import FileLock, Timeout

    Target(folder / _LOCK_NAME, force=True).check()
    with _folder(folder):
        lock = FileLock(folder / _LOCK_NAME)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{folder}: another run is writing here. Wait for it, or choose another --out."
            ) from None
        except (OSError, NotImplementedError):  # a file system with no locks
            pass
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK_NAME).unlink()
            lock.release()


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make a folder and its parents. Those that are still empty afterwards go again."""
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


def _publish(drafts: list[Path], targets: Sequence[Target], places: list[Path]) -> bool:
    """Move the drafts into place. False, with nothing changed, where a name is taken."""
    if any(target.obstacle(place) for target, place in zip(targets, places, strict=True)):
        return False
    if len(targets) == 1 and targets[0].force and not targets[0].folder:
        drafts[0].replace(places[0])
        return True
    earlier = drafts[0].with_name(".earlier")
    earlier.mkdir(exist_ok=True)
    moves: list[tuple[Path, Path]] = []
    try:
        for target, place in zip(targets, places, strict=True):
            if target.force and place.exists():
                moves.append((place, earlier / place.name))
                place.rename(earlier / place.name)
                # The folder is checked again, now that nobody else can add to it.
                if target.folder and target.obstacle(earlier / place.name):
                    raise FileExistsError
        for draft, place in reversed(list(zip(drafts, places, strict=True))):
            moves.append((draft, place))
            _move_to_free_name(draft, place)
    except BaseException as error:
        for source, destination in reversed(moves):
            if destination.exists() and not source.exists():
                _move_to_free_name(destination, source)
        if isinstance(error, FileExistsError):
            return False
        raise
    earlier.rename(earlier.with_name(".replaced"))
    return True


def _move_to_free_name(source: Path, destination: Path) -> None:
    """Rename, or raise FileExistsError. Only an empty folder gives way."""
    if source.is_dir():
        try:
            with suppress(FileNotFoundError):
                destination.rmdir()
            source.rename(destination)
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.ENOTDIR):
                raise FileExistsError from error
            raise
        return
    try:
        os.link(source, destination)
    except FileExistsError:
        raise
    except OSError:  # no hard links, as on exFAT: take the name first
        destination.touch(exist_ok=False)
        source.replace(destination)
    else:
        source.unlink()


def _keep_beside(drafts: list[Path], places: list[Path]) -> Path:
    """Publish under the first free name of the form out-kept-1.npy."""

    def renamed(draft: Path, place: Path, number: int) -> Path:
        cut = len(place.name) - (0 if draft.is_dir() else len(suffix(place)))
        return place.with_name(f"{place.name[:cut]}-kept-{number}{place.name[cut:]}")

    for number in count(1):
        names = [renamed(*pair, number) for pair in zip(drafts, places, strict=True)]
        targets = [Target(name, folder=d.is_dir()) for name, d in zip(names, drafts, strict=True)]
        if not any(map(os.path.lexists, names)) and _publish(drafts, targets, names):
            break
    return names[0]


def _keep_together(drafts: list[Path], places: list[Path]) -> Path:
    """Publish in a folder of the form out-kept-1, because these files must keep their names."""
    folder = drafts[0].with_name(".kept")
    folder.mkdir()
    for draft in drafts:
        draft.rename(folder / draft.name)
    return _keep_beside([folder], [places[0].with_suffix("")])


def _shown(kept: Path, asked: Path) -> Path:
    sibling = asked.with_name(kept.name)
    return sibling if sibling.exists() and sibling.samefile(kept) else kept


def _flush(path: Path) -> None:
    for file in path.iterdir() if path.is_dir() else [path]:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
