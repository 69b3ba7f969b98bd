"""How scores reach the user: the table on stdout, and the figures and the report in files."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ctcli.base import rows as formats
from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.cli import options
from ctcli.cli.console import say
from ctcli.cli.groups import FlagGroup
from ctcli.cli.tables import print_rows
from ctcli.imaging import display

if TYPE_CHECKING:
    from ctcli.evaluation.metrics import Scoring
    from ctcli.evaluation.pictures import Pictures


SCORES, FIGURES = "Scores and tables", "Figures"


@dataclass
class Presentation(FlagGroup):
    """Flags for the table and the figures. A mistake in them shows before the work, not after."""

    json: options.Json = False
    csv: options.Csv = False
    markdown: Annotated[
        bool,
        typer.Option("--markdown", help="Print the table as Markdown.", rich_help_panel=SCORES),
    ] = False
    latex: Annotated[
        bool, typer.Option("--latex", help="Print the table as LaTeX.", rich_help_panel=SCORES)
    ] = False
    per_slice: Annotated[
        bool, typer.Option("--per-slice", help="A row for every slice.", rich_help_panel=SCORES)
    ] = False
    data_range: Annotated[
        float | None,
        typer.Option(
            help="PSNR's and SSIM's range, in HU. Default: each slice's own.",
            rich_help_panel=SCORES,
        ),
    ] = None
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="Score inside this window, in HU; or soft, liver, brain, lung, bone.",
            rich_help_panel=SCORES,
        ),
    ] = None
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="The table and figures in one page.", rich_help_panel=FIGURES
        ),
    ] = None
    figure: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The images side by side, at the first view count and dose: .png, .pdf or .svg.",
            rich_help_panel=FIGURES,
        ),
    ] = None
    slice_number: Annotated[
        int | None,
        typer.Option(
            "--slice",
            min=0,
            help="The slice that figures show, from 0. Default: the middle one.",
            rich_help_panel=FIGURES,
        ),
    ] = None
    zoom: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN,ROW,SIDE",
            help="The zoomed square's centre and side, in pixels.",
            rich_help_panel=FIGURES,
        ),
    ] = None
    show_window: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="The figures' window, in HU. Default: --window, or soft.",
            rich_help_panel=FIGURES,
        ),
    ] = None
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Score against dose, or against views: .png, .pdf or .svg.",
            rich_help_panel=FIGURES,
        ),
    ] = None
    force: options.Force = False

    def __post_init__(self) -> None:
        if self.json + self.csv + self.markdown + self.latex > 1:
            raise InputError(
                "--json, --csv, --markdown and --latex each print the table. Pass one."
            )
        if self.data_range is not None and not 0 < self.data_range < math.inf:
            raise InputError(f"--data-range {self.data_range:g}: expected a range in HU above 0.")
        self.scored = display.parse(self.window) if self.window else None
        self.shown = (
            display.parse(self.show_window, "--show-window") if self.show_window else self.scored
        )
        self.region = options.counts(self.zoom, "--zoom", distinct=False) if self.zoom else None
        if self.region and len(self.region) != 3:
            raise InputError(
                f"--zoom {self.zoom}: expected COLUMN,ROW,SIDE in pixels, such as 256,200,96."
            )
        if self.figure and self.plot and self.figure.resolve() == self.plot.resolve():
            raise InputError(f"{self.plot}: --figure and --plot name one file. Rename one.")
        pictures = (".png", ".pdf", ".svg")
        for path, endings in (
            (self.report, (".html", ".htm")),
            (self.figure, pictures),
            (self.plot, pictures),
        ):
            if path and path.suffix.lower() not in endings:
                raise InputError(f"{path}: the name must end in {' or '.join(endings)}.")
        self.check_outputs()

    def check_outputs(self) -> None:
        from ctcli.io import atomic

        for path in filter(None, (self.report, self.figure, self.plot)):
            atomic.Target(path, self.force).check()

    @property
    def scoring(self) -> "Scoring":
        from ctcli.evaluation.metrics import Scoring

        return Scoring(self.data_range, self.scored)

    def pictured(self, slices: int) -> int | None:
        if self.slice_number is not None and self.slice_number >= slices:
            raise InputError(
                f"--slice {self.slice_number}: there are {slices} slices, counted from 0."
            )
        if not (self.report or self.figure):
            return None
        return slices // 2 if self.slice_number is None else self.slice_number

    def show(
        self, title: str, rows: Iterable[Row], pictures: "Iterable[Pictures]", setting: str = ""
    ) -> None:
        """Print the table and write the figures. `pictures` is filled while `rows` is read."""
        from ctcli.evaluation import tables

        self.check_outputs()  # again, now that the inputs are known
        listed = list(rows) if self.per_slice else None
        summary = tables.summarise(rows if listed is None else listed)
        self.show_summary(title, summary, pictures, setting, str(self.scoring), listed)

    def show_summary(
        self,
        title: str,
        summary: list[Row],
        pictures: "Iterable[Pictures]",
        setting: str,
        scoring: str,
        listed: list[Row] | None = None,
    ) -> None:
        """The same for rows that are summed up already. `listed` is printed in their place."""
        from ctcli.evaluation import tables

        readable, shared = tables.for_reading(listed or summary, marked=True)
        caption = (
            "; ".join(part for part in (setting, shared, f"scores on {scoring}") if part) + "."
        )
        if self.json or self.csv:
            rows = [row | {"scoring": scoring} for row in listed or summary]
            for row in (row for row in rows if "weights" in row):
                row["weights"] = row.pop("weights")  # last, for scripts that count CSV columns
            print_rows(rows, self.json, self.csv)
        elif self.markdown or self.latex:
            print((formats.to_markdown if self.markdown else formats.to_latex)(readable, caption))
        else:
            print_rows(readable, False, False, caption)
        if self.report or self.figure or self.plot:
            self._write(title, summary, readable, caption, list(pictures))

    def _write(
        self,
        title: str,
        summary: list[Row],
        readable: list[Row],
        caption: str,
        pictures: "list[Pictures]",
    ) -> None:
        from ctcli.evaluation import figures, report
        from ctcli.io import atomic

        zoom = (self.region[0], self.region[1], self.region[2]) if self.region else None
        files = {}
        if self.plot:
            files[self.plot] = figures.render(figures.curves(summary, caption), self.plot.suffix)
        if self.figure:
            files[self.figure] = figures.render(
                figures.comparison(pictures[0], self.shown, zoom), self.figure.suffix
            )
        if self.report:
            drawn = [
                (p.title, figures.render(figures.comparison(p, self.shown, zoom))) for p in pictures
            ]
            for key, name in (("photons", "dose"), ("views", "views")):
                if len({row.get(key) for row in summary} - {None}) > 1:
                    plot = figures.render(figures.curves(summary, caption))
                    drawn.insert(0, (f"Score against {name}", plot))
                    break
            files[self.report] = report.page(title, readable, caption, drawn).encode(
                errors="replace"
            )
        for path, data in files.items():
            atomic.write_bytes(path, data, self.force)
            # A script that reads the table from stdout must find nothing else there.
            (say if self.json or self.csv or self.markdown or self.latex else print)(str(path))
