"""Scores as a table, and the figures and the report that go with it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ctcli.base.rows import Row, strict
from ctcli.evaluation import tables
from ctcli.evaluation.pictures import Pictures
from ctcli.flags.scoring import Presenting
from ctcli.io import atomic


@dataclass
class Table:
    """`summary` has the means over slices. `listed` has each slice, where that was asked for."""

    title: str
    summary: list[Row]
    setting: str  # what all rows share, for the caption
    scoring: str
    pictures: Iterable[Pictures] = field(default_factory=list)
    listed: list[Row] | None = None
    across: tuple[str, ...] = ()  # the scores to show with a column for each scan
    notes: dict[str, str] = field(default_factory=dict)  # on some scores, where they are shown

    def rows(self) -> list[Row]:
        """The rows of `--json`, with None for a score that has no meaning."""
        rows = [strict(row) | {"scoring": self.scoring} for row in self.listed or self.summary]
        for row in (row for row in rows if "weights" in row):
            row["weights"] = row.pop("weights")  # last, for scripts that count CSV columns
        return rows

    def for_reading(self) -> tuple[list[Row], str]:
        """The rounded rows under readable headings, and their caption."""
        if self.across:
            readable, shared = tables.across(self.summary, self.across)
        else:
            readable, shared = tables.for_reading(self.listed or self.summary, marked=True)
        notes = (note for key, note in self.notes.items() if key in self.across or not self.across)
        return readable, self._caption(*dict.fromkeys(notes), shared)

    def plot_caption(self) -> str:
        """What all points of a plot share."""
        return self._caption(tables.for_reading(self.summary, spreads=())[1])

    def _caption(self, *facts: str) -> str:
        return "; ".join(filter(None, (self.setting, *facts, f"scores on {self.scoring}.")))


def check_files(flags: Presenting) -> None:
    """Refuse a figure or a report that could not be written."""
    for path in flags.files:
        atomic.Target(path, flags.force).check()


def write_files(table: Table, flags: Presenting) -> None:
    """Draw and write the plot, the figure and the report that the flags ask for."""
    if not flags.files:
        return
    from ctcli.evaluation import figures, report

    (readable, caption), pictures = table.for_reading(), list(table.pictures)
    zoom = (flags.zoom[0], flags.zoom[1], flags.zoom[2]) if flags.zoom else None

    def side_by_side(shown: Pictures, ending: str = ".png") -> bytes:
        figure = figures.comparison(shown, flags.show_window or flags.window, zoom)
        return figures.render(figure, ending)

    files = {}
    if flags.plot:
        files[flags.plot] = figures.render(
            figures.curves(table.summary, table.plot_caption()), flags.plot.suffix
        )
    if flags.figure:
        files[flags.figure] = side_by_side(pictures[0], flags.figure.suffix)
    if flags.report:
        drawn = [(shown.title, side_by_side(shown)) for shown in pictures]
        for key, name in (("photons", "dose"), ("arc", "arc"), ("views", "views")):
            if len({row.get(key) for row in table.summary} - {None}) > 1:
                plot = figures.render(figures.curves(table.summary, table.plot_caption()))
                drawn.insert(0, (f"Score against {name}", plot))
                break
        files[flags.report] = report.page(table.title, readable, caption, drawn).encode(
            errors="replace"
        )
    for path, data in files.items():
        atomic.write_bytes(path, data, flags.force)
