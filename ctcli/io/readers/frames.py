"""Which files of a folder are its frames, and those files as one stack."""

from collections import Counter
from pathlib import Path

from ctcli.base import progress
from ctcli.base.errors import InputError, reading
from ctcli.flags.frames import RawFrames
from ctcli.io import readers
from ctcli.io.folders import suffix
from ctcli.io.measurement import Stack
from ctcli.io.ordering import in_order, pattern
from ctcli.io.readers import raw as raw_frames
from ctcli.io.stacks import joined

_NOTES = (
    *(".txt", ".md", ".rst", ".log", ".pdf", ".doc", ".docx", ".rtf", ".html", ".csv", ".xlsx"),
    *(".json", ".yaml", ".yml", ".toml", ".xml", ".ini", ".cfg", ".conf", ".inf", ".info", ".hdr"),
    *(".tlt", ".rawtlt", ".ang", ".geom", ".vgi", ".pca", ".xtekct", ".md5", ".sha256", ".db"),
    *(".py", ".m", ".sh", ".bat", ".ipynb", ".jpg", ".jpeg", ".gif", ".zip", ".npz", ".mat"),
    *readers.HDF5,
    *readers.PICKLES,
)
_NOTE_NAMES = ("readme", "license", "licence", "notes", "md5sums", "sha256sums")
# A TIFF file counts for this many others, so that one stack outweighs a few previews beside it.
_TIFF_WEIGHT = 8


def format_of(file: Path, raw: RawFrames | None) -> str | None:
    """A file's format. With --raw, any file is raw that is no note and has no format of its own."""
    is_note = suffix(file) in _NOTES or file.name.lower() in _NOTE_NAMES
    return readers.format_of(file) or ("raw" if raw and not is_note else None)


def files_in(folder: Path, raw: RawFrames | None = None) -> list[Path]:
    """The files of a folder that could be frames, in order of name."""
    with reading(folder, "folder"):
        files = (file for file in sorted(folder.iterdir()) if not file.name.startswith("."))
        return [file for file in files if format_of(file, raw) and not file.is_dir()]


def series(files: list[Path], raw: RawFrames | None = None, quiet: bool = False) -> list[Path]:
    """The files of the commonest format, less any stray whose name is unlike all of the others."""
    counts = Counter(format_of(file, raw) for file in files)
    weights = {"tiff": _TIFF_WEIGHT, "raw": len(files)}
    kind = max(counts, key=lambda k: (counts[k] * weights.get(k or "", 1), k == "tiff"), default="")
    files = [file for file in files if format_of(file, raw) == kind]
    patterns = [(pattern(file), suffix(file).strip(".0123456789")) for file in files]
    alike = Counter(patterns)
    if kind == "tiff" or 2 * max(alike.values(), default=0) <= max(len(files), 4):
        return files
    strays = [file for file, name in zip(files, patterns, strict=True) if alike[name] == 1]
    if strays and not quiet:
        shown = ", ".join(file.name for file in strays[:4]) + ", ..." * (len(strays) > 4)
        progress.say(f"{files[0].parent}: left out {shown}, which the numbered files are unlike.")
    return [file for file in files if file not in strays]


def stack_of(files: list[Path], raw: RawFrames | None = None) -> Stack:
    """The planes of some files, in the order of the numbers in their names."""
    kinds = {readers.format_of(file) for file in files}
    if kinds == {"tiff"}:
        from ctcli.io.readers import tiff

        return tiff.read_all(files)
    if raw and kinds == {None}:
        return raw_frames.read_all(in_order(files), raw)
    if None in kinds:
        file = next(file for file in files if readers.format_of(file))
        raise InputError(f"{file}: it is not raw, as the other frames are. Pass one format.")
    ordered = progress.tracked(in_order(files), "reading the headers", len(files))
    return joined([(file, readers.read(file).stack) for file in ordered])
