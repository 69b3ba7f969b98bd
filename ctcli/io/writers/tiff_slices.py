"""A TIFF a slice. The numbers count in the whole volume, so its pieces join in one folder."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ctcli.base.errors import InputError
from ctcli.imaging.volume import Array
from ctcli.io import atomic, tiff
from ctcli.io.layout import Layout
from ctcli.io.ordering import pattern
from ctcli.io.record_slot import RecordSlot
from ctcli.io.writers import integers
from ctcli.io.writers.slice_names import SliceNames

_WHOLE = "ctcli_slices"  # the ImageJ property that counts the whole volume's slices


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


def exists(output: str, wanted: slice) -> bool:
    """Whether the folder holds every one of these slices of its volume."""
    names = SliceNames.of(output)
    present = names.present()
    numbers = range(_count(names.path(present[0])))[wanted] if present else range(0)
    return bool(numbers) and set(numbers) <= set(present)


def record(path: Path) -> str:
    """The record in the first file of a pattern, or of a folder that holds one volume."""
    if path.is_dir():
        files = tiff.files_in(path)
        is_one = len(set(map(pattern, files))) == 1 and _count(min(files))
        return tiff.record(min(files)) if is_one else ""
    names = SliceNames.of(str(path))
    return tiff.record(names.path(names.present()[0]))


def _count(path: Path) -> int:
    """The slices of the volume that ctcli wrote a file for, or 0 for anybody else's file."""
    with suppress(Exception):  # whatever cannot be read is not known to be ours
        return int(tiff.properties(path)[_WHOLE])
    return 0
