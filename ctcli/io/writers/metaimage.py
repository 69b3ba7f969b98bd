"""ITK's MetaImage: `.mha` has its voxels behind the header, and `.mhd` has them in a raw file."""

from collections.abc import Iterable
from pathlib import Path

from ctcli.imaging.volume import Array
from ctcli.io.layout import Layout
from ctcli.io.writers import keys, raw
from ctcli.io.writers.lattice import Lattice

record = keys.record

_TYPES = {"float32": "MET_FLOAT", "uint8": "MET_UCHAR", "uint16": "MET_USHORT"}
_SPARE_LINES = 3  # for the part of the record that only the end of the run knows


def raw_file(path: Path) -> Path:
    """The file of a header's voxels. MetaIO would read a % in its name as a numbered series."""
    return path.with_name(path.stem.replace("%", "_") + ".raw")


def write(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Write either kind, as the name asks."""
    image = _image_keys(layout) | keys.of_values(layout)

    def header(data_file: str, lines: int = 0) -> bytes:
        last = {"ElementDataFile": data_file}
        return keys.encoded(image | keys.of_record(layout.record(), lines) | last)

    if path.suffix.lower() == ".mhd":
        raw.write(voxels := raw_file(path), layout.stored_type, slices)
        # MetaIO skips these characters before a value, and LIST announces a list of files.
        path.write_bytes(header("./" * voxels.name.startswith(("LIST", *" =:")) + voxels.name))
    else:
        lines = len(keys.of_record(layout.record())) + _SPARE_LINES
        raw.write(path, layout.stored_type, slices, header("LOCAL", lines))
        raw.replace_header(path, header("LOCAL", lines))


def _image_keys(layout: Layout) -> dict[str, str]:
    lattice = Lattice.of(layout, "MetaImage")
    names = ("ElementToIntensityFunctionSlope", "ElementToIntensityFunctionOffset")
    scale = dict(zip(names, map(repr, layout.scale), strict=True))
    return {
        "ObjectType": "Image",
        "NDims": "3",
        "BinaryData": "True",
        "BinaryDataByteOrderMSB": "False",
        "CompressedData": "False",
        "TransformMatrix": keys.numbers(lattice.directions.ravel()),
        "Offset": keys.numbers(lattice.origin),
        "ElementSpacing": keys.numbers(lattice.spacing),
        "DimSize": keys.numbers(layout.shape[::-1]),
        "ElementType": _TYPES[layout.stored_type.name],
        **(scale if layout.dtype else {}),
        "ctcli_description": layout.description,
    }
