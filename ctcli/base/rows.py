"""Flat rows as JSON, CSV, Markdown and LaTeX. Users' text stays text in each."""

import csv
import io
import json
import math
import re
from typing import Any

Row = dict[str, Any]

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"±": r"$\pm$", "[": "{[}", "]": "{]}", "\n": " "}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def columns(rows: list[Row]) -> list[str]:
    """Every key of the rows, in order of first use."""
    return list(dict.fromkeys(key for row in rows for key in row))


def text(value: Any) -> str:
    """A value as a table shows it."""
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _strict(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def strict(row: Row) -> Row:
    """The row with None for each number that is not finite."""
    return {key: _strict(value) for key, value in row.items()}


def to_json(rows: list[Row]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(list(map(strict, rows)), indent=2, allow_nan=False)


def to_csv(rows: list[Row]) -> str:
    """CSV with a header line."""

    def cell(value: Any) -> Any:
        if isinstance(value, dict):
            return json.dumps(value)
        # A spreadsheet would run such text as a formula.
        is_formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
        return f"'{value}" if is_formula else _strict(value)

    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue().removesuffix("\n")


def to_markdown(rows: list[Row], caption: str = "") -> str:
    """A Markdown table, with the caption below it."""

    def line(cells: list[Any]) -> str:
        escaped = (
            re.sub(r"([\\|*`<>\[\]&]|\b_|_\b)", r"\\\1", " ".join(text(c).split())) for c in cells
        )
        return f"| {' | '.join(escaped)} |"

    keys = columns(rows)
    body = [line([row.get(key) for key in keys]) for row in rows]
    lines = [line(keys), "|" + "---|" * len(keys), *body]
    return "\n".join([*lines, "", caption] if caption else lines)


def to_latex(rows: list[Row], caption: str = "") -> str:
    """A LaTeX table."""

    def line(cells: list[Any]) -> str:
        return " & ".join(text(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    keys = columns(rows)
    body = [line([row.get(key) for key in keys]) for row in rows]
    begin = r"\begin{tabular}{l" + "r" * (len(keys) - 1) + "}"
    table = [begin, r"\hline", line(keys), r"\hline", *body, r"\hline", r"\end{tabular}"]
    title = [rf"\caption{{{caption.translate(str.maketrans(_LATEX))}}}"] if caption else []
    return "\n".join([r"\begin{table}", r"\centering", *title, *table, r"\end{table}"])
