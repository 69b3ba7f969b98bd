"""Printing rows on stdout."""

import sys
import textwrap
from collections.abc import Sequence

from ctcli.base import rows as formats
from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.cli.console import printable

_WIDTH = 80  # in a file or a pipe
_PROSE, _PROSE_WIDTH = ("summary", "note", "image", "volume", "model"), 24  # columns that may wrap


def print_rows(
    rows: list[Row], json: bool, csv: bool, caption: str = "", across: bool = False
) -> None:
    """Print rows as a table, JSON or CSV. `across` transposes a table of few, long rows."""
    if json and csv:
        raise InputError("--json and --csv both print the rows. Pass one.")
    if json or csv:
        print(formats.to_json(rows) if json else formats.to_csv(rows))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    keys = formats.columns(rows)
    lines = [keys, *([printable(formats.text(row.get(key))) for key in keys] for row in rows)]
    columns: list[Sequence[str]] = [*lines] if across else [*zip(*lines, strict=True)]
    console = Console(width=None if sys.stdout.isatty() else _WIDTH)
    for number, part in enumerate(_fitted(columns, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for column in part:
            table.add_column(Text(column[0]), overflow="fold", no_wrap=column[0] not in _PROSE)
        for line in zip(*(column[1:] for column in part), strict=True):
            table.add_row(*map(Text, line))
        console.print(*[""] * bool(number), table)
    for text in printable(caption).splitlines():
        print(textwrap.fill(text, console.width, break_long_words=False, break_on_hyphens=False))


def _fitted(columns: list[Sequence[str]], width: int) -> list[list[Sequence[str]]]:
    """Split the columns into as many tables as fit the width without breaking numbers.

    Each repeats the columns that name a row.
    """

    def needs(part: list[Sequence[str]]) -> int:
        widths = (min(max(map(len, c)), _PROSE_WIDTH if c[0] in _PROSE else width) for c in part)
        return sum(2 + n for n in widths)

    named = (
        n
        for n in range(1, len(columns))
        if len(set(zip(*columns[:n], strict=True))) == len(columns[0])
    )
    names = columns[: next(named, 1)]
    parts = [list(names)]
    for column in columns[len(names) :]:
        if len(parts[-1]) > len(names) and needs([*parts[-1], column]) > width:
            parts.append(list(names))
        parts[-1].append(column)
    return parts
