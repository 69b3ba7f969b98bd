"""A TIFF a slice. The numbers count in the whole volume, so its pieces join in one folder."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ctcli.base.errors import InputError
from ctcli.imaging.units import LABELS
from ctcli.imaging.volume import Array
from ctcli.io import atomic, tiff
from ctcli.io.layout import Layout
from ctcli.io.ordering import pattern
from ctcli.io.record_slot import RecordSlot
from ctcli.io.writers import integers
from ctcli.io.writers.slice_names import SliceNames

_WHOLE = "ctcli_slices"  # the ImageJ property that counts the whole volume's slices
_POOR = {"doubtful": 1, "bad": 2}


def write(output: str, layout: Layout, slices: Iterable[Array], force: bool) -> None:
    """Publish this run's files together, and remove those that a longer volume has left."""
    names, whole = SliceNames.of(output), layout.whole_count or layout.shape[0]
    if layout.dtype and not layout.window and layout.shape[0] < whole:
        raise InputError(
            f"{output}: with --dtype, each piece would have a scale of its own. Give all pieces "
            "the same --window."
        )

    def target(number: int) -> atomic.Target:
        return atomic.Target(names.path(number), force, is_ours=lambda file: _count(file) > 0)

    staying = [n for n in names.present() if n < whole and n not in layout.numbers]
    if staying and _count(names.path(staying[0])):
        _check_fits(output, layout, names.path(staying[0]))
    stale = [target(n) for n in names.present() if n >= whole and _count(names.path(n))]
    for file in stale:
        file.check()
    with (
        atomic.staging(*map(target, layout.numbers)) as drafts,
        integers.stored(output, drafts[0], layout, slices) as (layout, slices),
    ):
        slot, positions = RecordSlot(layout.record), layout.positions_along_axes
        single = replace(layout, shape=(1, *layout.shape[1:]))
        properties = {tiff.RECORD: slot.blank, _WHOLE: str(whole)}
        description = tiff.description(layout)
        for draft, position, values in zip(drafts, positions, slices, strict=True):
            tiff.write_pages(draft, single, [values], description, position, properties)
        for draft in drafts:
            slot.fill(draft, tiff.ENCODING)
    for file in stale:
        if not file.obstacle(file.path):
            file.path.unlink(missing_ok=True)


def files(output: str, wanted: slice) -> list[Path]:
    """The files of these slices, if the folder holds any of their volume."""
    names = SliceNames.of(output)
    present = names.present()
    numbers = range(_count(names.path(present[0])))[wanted] if present else range(0)
    return [*map(names.path, numbers)]


def record(path: Path) -> str:
    """The record of a pattern's files, or of a folder that holds one volume.

    Pieces have a record each, and the one with the poorest verdict stands for them all.
    """
    if path.is_dir():
        found = sorted(tiff.files_in(path))
        if len(set(map(pattern, found))) != 1 or not _count(found[0]):
            return ""
    else:
        names = SliceNames.of(str(path))
        found = [*map(names.path, names.present())]
    records = dict.fromkeys(map(tiff.record, found))
    return max(filter(None, records), key=lambda r: _POOR.get(json.loads(r).get("verdict"), 0))


def _check_fits(output: str, layout: Layout, other: Path) -> None:
    """Refuse a piece that would join another with different values or of another size."""
    stored = tiff.TiffStack.of([other])
    theirs = stored.shape[1:], tiff.labels(other)[1], _count(other)
    if theirs != (layout.shape[1:], LABELS[layout.units], layout.whole_count or layout.shape[0]):
        raise InputError(
            f"{output}: {other.name} is a slice of a volume with another size or unit. Write this "
            "piece to another folder, or with the same flags."
        )


def _count(path: Path) -> int:
    """The slices of the volume that ctcli wrote a file for, or 0 for anybody else's file."""
    with suppress(Exception):  # whatever cannot be read is not known to be ours
        return int(tiff.properties(path)[_WHOLE])
    return 0
