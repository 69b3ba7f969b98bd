"""What the run that made an existing output has recorded, and how this run differs from it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ctcli.base import inputs
from ctcli.base.errors import InputError
from ctcli.base.textfile import typed
from ctcli.flags.differences import flag_difference
from ctcli.io import provenance
from ctcli.reconstruction.records import Record
from ctcli.reconstruction.settings_files import read_saved

_DEFAULT = "(default)"


def record_of(output: str, saved: Path | None) -> Record | None:
    """The record in an output's header, or else the one in the file of `--save-settings`."""
    if record := provenance.record_in(Path(output)):
        return record
    with suppress(InputError), inputs.recording(False):
        if saved and saved.is_file():
            values = read_saved(saved).values
            if "model" in values and isinstance(values.get("settings"), dict):
                return values
    return None


def difference(output: str, earlier: Record | None, now: Record) -> str | None:
    """A clause that names the settings in which the run that made an image differs from this."""
    ours = _flags(now)
    if earlier is None:  # earlier releases named the model and the units in a description
        stated = {flag: ours[flag] for flag in ("--model", "--units")}
        return flag_difference(provenance.of_images(output), stated)
    theirs = _flags(earlier)
    if theirs["--model"] != ours["--model"]:
        theirs["--weights"] = ours["--weights"]
    defaults = dict.fromkeys(ours | theirs, _DEFAULT)
    return flag_difference(defaults | theirs, defaults | ours)


def _flags(record: Record) -> dict[str, Any]:
    """A record's settings under their flags, with the types that they have in any file format."""
    weights = {"weights": {"sha256": record.get("weights_digest")}}
    settings = typed({"model": record["model"]} | record["settings"] | weights)
    return {"--" + str(key).replace("_", "-"): value for key, value in settings.items()}
