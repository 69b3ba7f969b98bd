"""Progress bars: which phases have one, when a terminal shows it, and that each is closed."""

import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import tifffile

from ctcli.base import progress
from ctcli.cli import console
from ctcli.flags.reading import Reading
from ctcli.measured.loading import read_scan
from ctcli.measured.overview import Overview
from tests.cone import BODIES, chords, cone


class Recorder:
    """Stands in for a terminal's bars."""

    def __init__(self):
        self.labels, self.open = [], []

    @contextmanager
    def __call__(self, label, total):
        self.labels.append(label)
        self.open.append(label)
        try:
            yield lambda done: None
        finally:
            self.open.remove(label)


@pytest.fixture
def timers(monkeypatch):
    """The bars' timers, which run only when a test calls them."""
    waiting = []
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(
        threading.Timer, "start", lambda timer: waiting.append(lambda: timer.function(*timer.args))
    )
    return waiting


def test_nested_bars_show_as_lines_once_they_have_lasted(timers, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    stderr = sys.stderr
    with progress.addressing(bar=console.progress_bar), progress.bar("outer [b]", 4) as update:
        update(1)
        with progress.phase("brief"):
            pass
        timers[1]()
        assert "brief" not in capsys.readouterr().err
        with progress.phase("inner"):
            timers[2]()
            shown = capsys.readouterr().err
    assert -1 < shown.rindex("outer [b]") < shown.rindex("25%") < shown.rindex("inner")
    assert "brief" not in shown
    assert sys.stderr is stderr


@pytest.mark.parametrize("is_terminal", [False, True])
def test_nothing_shows_in_a_log_or_under_quiet(timers, capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress.addressing(bar=console.progress_bar), console.quiet(is_terminal):
        assert list(progress.tracked("ab", "letters", 2)) == ["a", "b"]
    assert (timers, capsys.readouterr().err) == ([], "")


def test_an_error_closes_the_bar_of_a_generator_that_is_still_held():
    with progress.addressing(bar=(bars := Recorder())):
        inner, last = (progress.tracked("ab", label, 2) for label in ("inner", "last"))
        with pytest.raises(ZeroDivisionError), progress.phase("outer"):
            _ = next(inner), 1 / 0
        assert not bars.open
        next(last)
    assert not bars.open


def test_every_pass_of_reading_has_a_bar(tmp_path):
    counts = 3e4 * np.exp(-chords(BODIES, cone()).numpy().transpose(1, 0, 2))
    tifffile.imwrite(tmp_path / "scan.tif", counts.astype(np.uint16), compression="zlib")
    keys = {key: value for key, value in cone().to_dict().items() if key != "row_offset"}
    how = Reading.of({"geometry": keys, "counts": True, "center": "auto"})
    with progress.addressing(bar=(bars := Recorder())):
        Overview.of(read_scan(str(tmp_path / "scan.tif"), how))
    for word in ("headers", "copying", "defects", "centre", "averaging", "plane", "surveying"):
        assert any(word in label for label in bars.labels), word
    assert not bars.open
