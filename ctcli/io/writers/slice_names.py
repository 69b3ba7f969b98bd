"""The names of a file a slice, such as `out/{slice}.tif`."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ctcli.base.errors import InputError

_FIELD = re.compile(r"\{slice(?::0(\d)d?)?\}")
_DIGITS = 5  # enough for any volume, so all of its pieces pad alike


def is_pattern(output: str) -> bool:
    """Whether an output's name asks for a file a slice."""
    return "{slice}" in output or "{slice:" in output


@dataclass(frozen=True)
class SliceNames:
    """A folder, and the text on either side of a slice's number."""

    folder: Path
    before: str
    digits: int
    after: str

    @classmethod
    def of(cls, output: str) -> "SliceNames":
        folder, parts = Path(output).parent, _FIELD.split(Path(output).name)
        is_tiff = output.lower().endswith((".tif", ".tiff"))
        if len(parts) != 3 or is_pattern(str(folder)) or not is_tiff:
            raise InputError(
                f"{output}: {{slice}} stands once, in the name of a TIFF file. Write it as in "
                "out/{slice}.tif, or as {slice:04d} for four digits."
            )
        return cls(folder, parts[0], int(parts[1] or _DIGITS), parts[2])

    def path(self, number: int) -> Path:
        return self.folder / f"{self.before}{number:0{self.digits}}{self.after}"

    def present(self) -> list[int]:
        """The numbers of the files that exist, in order."""
        name = re.compile(f"{re.escape(self.before)}([0-9]+){re.escape(self.after)}")
        with suppress(OSError):
            found = filter(None, (name.fullmatch(file.name) for file in self.folder.iterdir()))
            return sorted(int(m[1]) for m in found if self.path(int(m[1])).name == m[0])
        return []
