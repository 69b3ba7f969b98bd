"""NRRD, with raw voxels behind its header."""

from collections.abc import Iterable
from pathlib import Path

from ctcli.base import limits
from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.record_slot import RecordSlot
from ctcli.io.writers import keys, raw
from ctcli.io.writers.lattice import Lattice


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write the voxels in DICOM's patient coordinates, which NRRD has a name for."""
    lattice = Lattice.of(layout, "NRRD")
    slot = RecordSlot(lambda: layout.record().replace("\\", "\\\\"))
    fields = {
        "type": layout.dtype or "float",
        "dimension": "3",
        "space": "left-posterior-superior",
        "sizes": keys.numbers(layout.shape[::-1]),
        "space directions": " ".join(f"({keys.numbers(step, ',')})" for step in lattice.steps),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "raw",
        "space units": '"mm" "mm" "mm"',
        "space origin": f"({keys.numbers(lattice.origin, ',')})",
    }
    if layout.dtype and layout.window:
        fields |= {"old min": repr(layout.window[0]), "old max": repr(layout.window[1])}
    pairs = keys.of_values(layout) | {keys.RECORD: slot.blank}
    lines = ["NRRD0004", f"# {layout.description}"]
    lines += [f"{field}: {value}" for field, value in fields.items()]
    lines += [f"{key}:={value}" for key, value in pairs.items()]
    raw.write(
        path, layout.stored_type, slices, "\n".join([*lines, "\n"]).encode("ascii", "replace")
    )
    slot.fill(path, "ascii")


def record(path: Path) -> str:
    """The record that ctcli left in a header, or an empty text."""
    start, left = f"{keys.RECORD}:=".encode(), limits.TEXT_BYTES
    with path.open("rb") as file:
        while (line := file.readline(left)).strip():
            if line.startswith(start):
                return line.removeprefix(start).decode().replace("\\\\", "\\")
            left -= len(line)
    return ""
