"""What the vendors' files have in common: `key=value` lines, and numbered TIFF files."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits
from ctcli.base.errors import InputError, reading, warn
from ctcli.base.textfile import Document, read_text
from ctcli.geometry import Geometry
from ctcli.io.folders import without
from ctcli.io.measurement import Measurement, Stack
from ctcli.io.scanners import open_beam


def files_of(folder: Path) -> list[Path]:
    """The files that lie in a folder itself and are not hidden, in order of name."""
    with reading(str(folder), "folder"):
        return [f for f in sorted(folder.iterdir()) if f.is_file() and not f.name.startswith(".")]


def _plain(word: str) -> str:
    return "".join(word.lower().split())


@dataclass(frozen=True)
class Sections:
    """A file of `[section]` and `key=value` lines. Letter case and spaces in names do not count."""

    path: Path
    values: dict[tuple[str, str], str]

    @classmethod
    def read(cls, path: Path, separator: str = "=") -> "Sections":
        values: dict[tuple[str, str], str] = {}
        section = ""
        for line in map(str.strip, read_text(path).splitlines()):
            if line.startswith("[") and line.endswith("]"):
                section = _plain(line[1:-1])
            elif separator in line:
                key, _, value = line.partition(separator)
                values.setdefault((section, _plain(key)), value.strip().strip('"'))
        return cls(path, values)

    @property
    def sections(self) -> list[str]:
        """The sections' names, in lower case and without spaces."""
        return list(dict.fromkeys(section for section, _ in self.values))

    def text(self, key: str, section: str | None = None) -> str:
        """The key's value in that section, or with None in the first that has it, or else ''."""
        key = _plain(key)
        wanted = (v for (s, k), v in self.values.items() if k == key and section in (None, s))
        return next(wanted, "")

    def number(self, key: str, section: str | None = None, default: float | None = None) -> float:
        """The key's value as a number, which may have a decimal comma."""
        text = self.text(key, section)
        if not text and default is not None:
            return default
        if not text:
            raise InputError(
                f"{self.path}: it has no {key}. Pass the file that the scanner wrote with the "
                "projections, or describe them in a geometry file."
            )
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{self.path}: {key} is '{text[:40]}', but should be a number.")
        return value

    def positive(self, key: str, section: str | None = None) -> float:
        if (value := self.number(key, section)) <= 0:
            raise InputError(f"{self.path}: {key} is {value:g}, but should be above 0.")
        return value

    def count(self, key: str, section: str | None = None) -> int:
        if not (value := self.positive(key, section)).is_integer() or value > limits.VIEWS:
            raise InputError(f"{self.path}: {key} is {value:g}, which is no plausible count.")
        return int(value)


@dataclass(frozen=True)
class ScannerDescription:
    """A scan's geometry, and where its projections are."""

    path: Path
    vendor: str
    keys: dict[str, Any]  # of a geometry file, with `views`, `arc` and `start_angle`
    white: float | None  # the open beam, where it is stated
    prefixes: tuple[str, ...]  # that the projections' names may have before their number
    subfolder: str = ""
    refusal: str = ""  # why the scan cannot be reconstructed
    cautions: tuple[str, ...] = ()  # what its user should know all the same
    largest: float = 2**16 - 1  # count that a projection can hold

    def projections(self) -> list[Path]:
        """The files named by a prefix and a number, which leaves out previews and slices."""
        return list(self._numbered())

    def _numbered(self) -> dict[Path, int]:
        from ctcli.io.tiff import files_in

        below = self.path.parent / re.split(r"[\\/]", self.subfolder.rstrip("\\/"))[-1]
        for folder in dict.fromkeys((below, self.path.parent)):
            files = sorted(files_in(folder)) if folder.is_dir() else []
            for prefix in filter(None, self.prefixes):
                name = re.compile(re.escape(prefix) + r"[_ -]?(\d+)", re.IGNORECASE)
                if found := {f: int(match[1]) for f in files if (match := name.fullmatch(f.stem))}:
                    return found
        return {}

    def _complete(self, fields: tuple[Path, ...]) -> list[Path]:
        """The projections. One that is missing would give all after it the wrong angle."""
        numbered, views = self._numbered(), self.keys["views"]
        files = without(numbered, fields)
        # A last projection may repeat the first, and be counted or not.
        if len(files) not in (views, views + 1):
            raise InputError(
                f"{self.path}: it describes {views} projections, and there are {len(files)} TIFF "
                f"files named {next(filter(None, self.prefixes))} and a number. Put them all "
                "beside it."
            )
        numbers, last = set(numbered.values()), max(numbered[file] for file in files)
        for file in files:
            if numbered[file] < last and numbered[file] + 1 not in numbers:
                raise InputError(
                    f"{self.path}: the projection after {file.name} is missing. Copy it with the "
                    "scan."
                )
        return files

    def facts(self) -> dict[str, Any]:
        """What `info` says beside the geometry, which is checked here."""
        Geometry.from_document(Document(str(self.path), self.keys))
        return {
            "white_level": self.white or self.largest,
            "projections_found": len(self.projections()),
            "note": self.refusal or " ".join(self.cautions) or None,
        }

    def measurement(self, fields: tuple[Path, ...] = ()) -> Measurement:
        """The scan, less the files in `fields`."""
        from ctcli.io.readers import tiff

        if self.refusal:
            raise InputError(f"{self.path}: {self.refusal}")
        keys, files = dict(self.keys), self._complete(fields)
        views, shape = keys.pop("views"), (keys["detector_rows"], keys["detector_count"])
        pages = tiff.read_all(files)
        if pages.shape != (len(files), *shape):
            raise InputError(
                f"{self.path}: it describes projections of {shape[0]} rows and {shape[1]} columns, "
                f"and {min(files).name} has {pages.shape[1]} and {pages.shape[2]}. Pass the "
                "folder with a geometry file instead."
            )
        for caution in self.cautions:
            warn(f"{self.path}: {caution}")
        white = self.white or self._unstated_white(pages)
        step = keys.pop("arc") / views
        keys["angles"] = (keys.pop("start_angle") + step * np.arange(len(files))).tolist()
        return Measurement(
            str(self.path),
            pages,
            stated=keys,
            flat=Stack.of(np.full((1, shape[1]), white)),
            projections=True,
            unsure=True,
        )

    def _unstated_white(self, projections: Stack) -> float:
        air = open_beam.measured(projections, self.largest)
        origin = "the projections' brightest part" if air else "the largest possible count"
        warn(
            f"{self.path}: it states no white level, so without --flat the open beam is taken to "
            f"be {air or self.largest:.0f}, {origin}."
        )
        return air or self.largest
