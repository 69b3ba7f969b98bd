"""`ctcli info`."""

from pathlib import Path
from typing import Annotated

import typer

from ctcli.base.errors import InputError
from ctcli.base.rows import Row, text
from ctcli.cli import options
from ctcli.cli.console import printable
from ctcli.cli.tables import print_rows


def info(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH",
            help="A scan, a scanner's description, images, a geometry or preset, weights or a run.",
        ),
    ],
    dataset: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Which array of a .mat, .npz or HDF5 file is the scan."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the orbit and the grid, as .png, .svg or .pdf."),
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
    csv: options.Csv = False,
) -> None:
    """Say what a file or a folder holds."""
    from ctcli.inspection import describe

    if plot:
        from ctcli.inspection import plot as orbit_plot
        from ctcli.inspection.geometries import geometry_in

        if len(paths) > 1:
            raise InputError("--plot draws one scan or geometry. Pass one PATH.")
        orbit_plot.check(plot, force)
        orbit_plot.write(plot, geometry_in(paths[0], dataset), force)
    rows: list[Row] = [row for path in paths for row in describe(path, dataset)]
    if json or csv:
        print_rows(rows, json, csv)
        return
    for number, row in enumerate(rows):
        print(end="\n" * bool(number))
        known = _flat(row)
        for key, value in known.items():
            print(f"{key:{max(map(len, known))}}  {printable(text(value))}")


def _flat(row: Row, prefix: str = "") -> Row:
    """The known values of a row, with those of its record as `record.verdict` and so on."""
    flat: Row = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            many = (
                f"{len(value)} values from {text(value[0])} to {text(value[-1])}"
                if value[8:]
                else ""
            )
            flat[prefix + key] = many or ", ".join(map(text, value)) or "none"
        elif value is not None:
            flat[prefix + key] = value
    return flat
