"""Room in a file's header for the record of its run, whose verdict comes after the last slice."""

from collections.abc import Callable
from pathlib import Path

_SPARE = 1024  # characters, for what only the end of the run knows
_LONGEST_HEADER = 1 << 16  # bytes that a format may put before the record


class RecordSlot:
    """The writer stores `blank` in its header, and calls `fill` when the file is complete.

    `record` gives ASCII JSON, so the spaces that pad it change nothing.
    """

    def __init__(self, record: Callable[[], str]) -> None:
        self.record = record
        # With the 8 bytes before it, a NIfTI extension is then a multiple of 16 bytes long.
        self.blank = "{}".ljust((len(record()) + _SPARE) // 16 * 16 + 8)

    def fill(self, path: Path, encoding: str) -> None:
        blank = self.blank.encode(encoding)
        text = (self.record() or "{}").ljust(len(self.blank)).encode(encoding)
        assert len(text) == len(blank)
        with path.open("r+b") as file:
            file.seek(file.read(_LONGEST_HEADER + len(blank)).index(blank))
            file.write(text)
