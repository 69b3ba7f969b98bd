"""Results that are already known, so that an interrupted sweep goes on from where it stopped.

Each is filed under a hash of all that it depends on, down to the slice's pixels and the weights, so
a stale one can never be found.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import ctcli
from ctcli.base import inputs
from ctcli.base.errors import InputError, reading, writing

_FIRST_LINE = b'{"ctcli_journal": true, "format_version": 1}\n'


def fingerprint(*parts: object) -> str:
    """A hash of the parts and of this release."""
    digest = hashlib.sha256(ctcli.__version__.encode())
    for part in parts:
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:32]


class Journal:
    """A file with a line of JSON for each result. A line that a kill cut short is skipped."""

    def __init__(self, path: Path, keep: bool) -> None:
        self.path, self.keep = path, keep
        self.known: dict[str, dict[str, Any]] = {}
        if not path.exists():
            return
        with reading(path, "journal"), path.open("rb") as file:
            if keep and not _FIRST_LINE.startswith(file.readline(len(_FIRST_LINE))):
                raise InputError(
                    f"{path}: this is not a journal that this ctcli wrote. Choose another "
                    "--journal."
                )
            for line in file:
                with suppress(ValueError, TypeError):
                    key, result = json.loads(line)
                    self.known[key] = dict(result)

    @classmethod
    def temporary(cls, *identity: object) -> "Journal":
        """A journal in the user's cache, which is deleted when the sweep ends."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        return cls(cache / "ctcli" / "sweeps" / f"{fingerprint(*identity)}.jsonl", keep=False)

    def add(self, key: str, result: dict[str, Any]) -> None:
        self.known[key] = result
        try:
            with writing(self.path, "The results already in it are kept."):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self.path.open("ab") as file:
                    start = b"\n" if file.tell() else _FIRST_LINE
                    file.write(start + json.dumps([key, result]).encode())
            inputs.add(self.path)
        except OSError:
            if self.keep:  # a read-only home only costs the resume
                raise

    def finish(self) -> None:
        if not self.keep:
            with suppress(OSError):
                self.path.unlink()
