"""The record of a run: all that made an image, and no path, because paths name patients."""

from pathlib import Path
from typing import Any

from ctcli import __version__
from ctcli.base import resources
from ctcli.base.rows import strict
from ctcli.base.textfile import typed
from ctcli.flags.reading import Reading
from ctcli.flags.solving import Solving
from ctcli.geometry import documents
from ctcli.io import digests
from ctcli.measured.preparation import Prepared
from ctcli.measured.verdict.grades import Verdict
from ctcli.models.methods import Method

FORMAT_VERSION = 1
Record = dict[str, Any]

_SHAPING = {*Reading.model_fields, "memory", "backend", "window", "dtype"} - {
    "geometry",
    "flat",
    "dark",
}


def at_start(flags: Solving, method: Method, prepared: Prepared) -> Record:
    """What is known before the first chunk is solved. Files are named by their digests."""
    settings = {"units": flags.units, "repair": flags.repair} | method.options
    settings |= flags.model_dump(mode="json", include=_SHAPING, exclude_defaults=True)
    if "/" in (flags.dataset or "").strip("/"):
        settings["dataset"] = digests.of_name(str(flags.dataset))
    if source := flags.geometry:
        named = documents.is_preset(source)
        settings["geometry"] = (
            str(source).lower() if named else typed(documents.find(source).values)
        )
    own_weights = (
        method.weights if method.weights and method.weights.parent != resources.WEIGHTS else None
    )
    files: dict[str, Path | None] = {"flat": flags.flat, "dark": flags.dark, "weights": own_weights}
    settings |= {flag: digests.of_file(path) for flag, path in files.items() if path}
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": method.name,
        "weights_digest": method.weights_digest(),
        "settings": settings,
        "geometry": prepared.survey.scan.geometry.to_dict(),
        "binning": prepared.binning,
    }


def at_end(prepared: Prepared, verdict: Verdict) -> Record:
    """What is known once the last chunk is solved."""
    row = verdict.row()
    for key in ("causes", "repaired", "suspected", "unchecked"):
        row[key] = row[key].split(",") if row[key] else []
    row["misfit"] = float(f"{verdict.misfit:.4g}")
    return strict(row) | {"input_digest": prepared.scan.digest()}
