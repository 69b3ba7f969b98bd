"""VGStudio's `.vgi`, a text that describes the raw voxels in a `.vol`."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers import keys, raw
from ctcli.io.writers.lattice import Lattice

record = keys.record


def raw_file(path: Path) -> Path:
    """The file of a header's voxels."""
    return path.with_suffix(".vol")


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write the voxels, and then the text, which states their range."""
    lattice, size = Lattice.unoriented(layout, "a .vgi"), np.array(layout.shape[::-1])
    span = [math.inf, -math.inf]

    def measured() -> Iterator[Array]:
        for values in slices:
            span[:] = min(span[0], float(values.min())), max(span[1], float(values.max()))
            yield values

    raw.write(raw_file(path), layout.stored_type, measured())
    kind, bits = "unsigned integer" if layout.dtype else "float", 8 * layout.stored_type.itemsize
    data_range = keys.numbers((0, layout.top_level) if layout.dtype else span)
    sections = {
        "{volume1}\n[representation]": {
            "size": keys.numbers(size),
            "datatype": kind,
            "datarange": data_range,
            "bitsperelement": str(bits),
        },
        "[file1]": {
            "SkipHeader": "0",
            "FileFormat": "raw",
            "Size": keys.numbers(size),
            "Name": raw_file(path).name,
            "Datatype": kind,
            "datarange": data_range,
            "BitsPerElement": str(bits),
        },
        "{volumeprimitive1}\n[geometry]": {
            "status": "visible",
            "position": keys.numbers(lattice.origin + (size - 1) / 2 * lattice.spacing),
            "resolution": keys.numbers(lattice.spacing),
            "center": keys.numbers(size / 2),
            "unit": "mm",
        },
        "[volume]": {"volume": "volume1"},
        "[description]": {
            "text": layout.description,
            "ctcli_origin": keys.numbers(lattice.origin),
            **keys.of_values(layout),
            **keys.of_record(layout.record()),
        },
    }
    path.write_bytes(
        b"".join(f"{title}\n".encode() + keys.encoded(lines) for title, lines in sections.items())
    )
