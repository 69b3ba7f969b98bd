"""The flags of each scan of a batch, from the command line, a settings file and its name."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ctcli.base.errors import InputError, warn
from ctcli.flags.solving import Batching
from ctcli.io import naming
from ctcli.reconstruction.settings_files import SettingsFile

Given = dict[str, Any]


class ScanFlags:
    """The typed flags over those of `--settings`. A file that all scans share is read once."""

    def __init__(self, typed: Given, source: str) -> None:
        self.typed, fixed = typed, naming.fixed(typed)
        self._saved = SettingsFile.read(fixed.get("settings"))
        self.batching = self._saved.batching(typed)
        # These three decide which of a settings file's flags apply.
        self.vary = any(naming.has_name(typed.get(key)) for key in ("settings", "model", "weights"))
        self._source = source
        self._own: dict[str, tuple[SettingsFile, Given]] = {}

    @cached_property
    def shared(self) -> Given:
        """The flags that are known before any scan is, with `{name}` still in their paths."""
        return (SettingsFile() if self.vary else self._saved).under(self.typed, Path(self._source))

    def of(self, source: str) -> tuple[SettingsFile, Given]:
        """A scan's settings file, and all its flags."""
        if not self.vary:
            return self._saved, naming.filled(self.shared, source)
        if source not in self._own:
            typed, saved = naming.filled(self.typed, source), self._saved
            if naming.has_name(self.typed.get("settings")):
                saved = SettingsFile.read(typed["settings"])
                self._check_own(saved)
            self._own[source] = saved, naming.filled(saved.under(typed, Path(source)), source)
        return self._own[source]

    def of_all(self, entries: list[Path]) -> Iterator[Given]:
        """Every set of flags that these entries would have as scans."""
        yield self.shared
        for entry in entries:
            yield naming.filled(self.shared, entry)
            with suppress(InputError):  # if the entry is a scan, solving it reports this
                yield self.of(str(entry))[1]

    def _check_own(self, saved: SettingsFile) -> None:
        own = saved.batching(self.typed)
        for key, field in Batching.model_fields.items():
            if getattr(own, key) != getattr(self.batching, key):
                flag = "--" + (field.alias or key).replace("_", "-")
                warn(
                    f"{flag} applies to the whole batch, so it is not taken from a scan's settings."
                )
