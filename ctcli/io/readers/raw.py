"""Frames with no header of their own, whose type and shape the user gives."""

from collections import Counter
from pathlib import Path

import numpy as np

from ctcli.base.errors import InputError, reading, warn
from ctcli.flags.frames import RawFrames
from ctcli.io.measurement import Stack, Values
from ctcli.io.readers.stored import check_shape
from ctcli.io.stacks import in_file, joined

_SMALLEST = 16  # pixels a side, to judge a frame by
_SAMPLED = 32  # rows on either side of the middle
_SMOOTHER = 0.6  # the share of the roughness that a better reading must stay under


def read_all(files: list[Path], raw: RawFrames) -> Stack:
    """The frames that end each file. Whatever precedes them is a header.

    One file holds as many frames as fit. Each of several holds one, unless more fill it exactly.
    """
    frame, sizes, parts = raw.rows * raw.columns * raw.dtype.itemsize, {}, []
    for file in files:
        with reading(file, "raw"):
            size = sizes[file] = file.stat().st_size
        if size < frame:
            raise InputError(
                f"{file}: it has {size} bytes, and one frame of {raw.rows} x {raw.columns} "
                f"{raw.dtype.name} takes {frame}. Correct --raw, or copy the file again."
            )
        count = size // frame if len(files) == 1 or size % frame == 0 else 1
        shape = check_shape(file, [raw.columns, raw.rows, count])
        parts.append((file, in_file(file, "raw", shape, raw.dtype, size - count * frame)))
    usual = Counter(sizes.values()).most_common(1)[0][0]
    if odd := [file for file, size in sizes.items() if (size - usual) % frame]:
        warn(
            f"{odd[0]}: it has {sizes[odd[0]]} bytes, and others have {usual}. The difference is "
            "taken as its header, so its frame is shifted if the file was cut short."
        )
    elif len(files) > 1 < usual // frame and (usual % frame or len(files) > usual // frame):
        taken = "only the last is read" if usual % frame else "all are read"
        warn(
            f"{files[0].parent}: each file has room for {usual // frame} frames, and {taken}. If "
            "each is one frame, check the type and the size in --raw."
        )
    _check_spelling(*parts[len(parts) // 2])
    return joined(parts)


def _check_spelling(file: Path, stack: Stack) -> None:
    """Warn if a frame is far smoother in the other byte order, or with its two sizes swapped."""
    frame = stack.read(stack.shape[0] // 2)
    if min(frame.shape) < _SMALLEST:
        return
    orders = frame, frame.view(frame.dtype.newbyteorder())
    readings = [other.reshape(shape) for other in orders for shape in (frame.shape, frame.T.shape)]
    best = min(readings, key=_roughness)
    if _roughness(best) < _SMOOTHER * _roughness(frame):
        warn(
            f"{file}: it looks scrambled as it is read, and like a picture with --raw "
            f"'{best.dtype.str}:{len(best)}x{len(best.T)}'."
        )


def _roughness(frame: Values) -> float:
    """How far a value's rank is from that of the value below it, on average."""
    part = frame[max(len(frame) // 2 - _SAMPLED, 0) :][: 2 * _SAMPLED]
    part = part[:, :: max(part.shape[1] // (2 * _SAMPLED), 1)]
    with np.errstate(invalid="ignore"):
        ranks = np.searchsorted(np.sort(part, axis=None), part) / part.size
    return float(np.abs(np.diff(ranks, axis=0)).mean())
