"""Printing rows on stdout."""

import sys

from ctcli import rows as formats
from ctcli.cli.console import printable
from ctcli.errors import InputError
from ctcli.rows import Row


def print_rows(
    rows: list[Row], json: bool, csv: bool, caption: str = "", across: bool = False
) -> None:
    """With `across`, a terminal gets one column a row, for rows that are few and long."""
    if json and csv:
        raise InputError("--json and --csv both print the rows. Pass one.")
    if json or csv:
        print(formats.to_json(rows) if json else formats.to_csv(rows))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    keys = formats.columns(rows)
    lines = [keys, *([formats.text(row.get(key)) for key in keys] for row in rows)]
    head, *body = zip(*lines, strict=True) if across else lines
    table = Table(
        *(Column(Text(printable(key)), overflow="fold") for key in head),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 1),
        collapse_padding=True,
    )
    for line in body:
        table.add_row(*(Text(printable(cell)) for cell in line))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)
    if caption:
        print(caption)
