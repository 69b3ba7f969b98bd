"""Tables and figures in one HTML page that needs no other file and runs no script."""

import base64
from html import escape

import ctcli
from ctcli.base.rows import Row, columns, text

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; color: #1a1a1a; background: #fff }
h1, p { overflow-wrap: anywhere }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .45rem; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #444; white-space: normal; vertical-align: bottom }
th:first-child, td:first-child { text-align: left }
figure { margin: 2rem 0 }
img { max-width: 100% }
p, footer { color: #555 }
</style>
"""


def page(title: str, rows: list[Row], caption: str, figures: list[tuple[str, bytes]]) -> str:
    """The report's HTML. Each of `figures` is a description and a PNG."""
    keys = columns(rows)
    head = "".join(f'<th scope="col">{escape(key)}</th>' for key in keys)
    body = "\n".join(
        "<tr>" + "".join(f"<td>{escape(text(row.get(key)))}</td>" for key in keys) + "</tr>"
        for row in rows
    )
    pictures = "\n".join(
        f'<figure><img alt="{escape(about)}" '
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></figure>'
        for about, png in figures
    )
    return (
        f"{_HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>\n"
        "<div "
        f'class="table"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>\n'
        f"<p>{escape(caption)}</p>\n{pictures}\n"
        f"<footer>ctcli {ctcli.__version__}. Research software, not a medical "
        "device.</footer>\n</html>\n"
    )
