"""The record of a run: all that made an image, and no path, because paths name patients."""

from typing import Any

import numpy as np

from ctcli import __version__
from ctcli.base import resources
from ctcli.base.rows import strict
from ctcli.base.textfile import typed
from ctcli.flags.reading import Reading
from ctcli.flags.solving import Solving
from ctcli.geometry import documents
from ctcli.io import digests
from ctcli.measured.fitting import listed_angles
from ctcli.measured.preparation import Prepared
from ctcli.measured.verdict.grades import Verdict
from ctcli.models.methods import Method

FORMAT_VERSION = 1
Record = dict[str, Any]

_IN_FILES = {"geometry", "angles", "flat", "dark"}
_SHAPING = {*Reading.model_fields, "memory", "backend", "window", "dtype"} - _IN_FILES


def planned(flags: Solving, method: Method) -> Record:
    """What is known before the scan is read. Files are named by their digests."""
    settings = {"units": flags.units, "repair": flags.repair} | method.options
    settings |= flags.model_dump(mode="json", include=_SHAPING, exclude_defaults=True)
    if "/" in (flags.dataset or "").strip("/"):
        settings["dataset"] = digests.of_name(str(flags.dataset))
    if source := flags.geometry:
        named = documents.is_preset(source)
        settings["geometry"] = (
            str(source).lower() if named else typed(documents.find(source).values)
        )
    if angles := listed_angles(flags):
        settings["angles"] = angles
    if method.weights and method.weights.parent != resources.WEIGHTS:
        settings["weights"] = digests.of_file(method.weights)
    for flag in ("flat", "dark"):
        if isinstance(field := getattr(flags, flag), np.ndarray):
            settings[flag] = digests.of_array(field)
        elif field:
            files = [digests.of_file(path) for path in field]
            settings[flag] = files if len(files) > 1 else files[0]
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": method.name,
        "weights_digest": method.weights_digest(),
        "settings": settings,
    }


def at_start(flags: Solving, method: Method, prepared: Prepared) -> Record:
    """What is known before the first chunk is solved."""
    scan = prepared.survey.scan
    return planned(flags, method) | {
        "geometry": (scan.whole or scan.geometry).to_dict(),
        "found": scan.found,
        "binning": prepared.binning,
        **({"water": scan.water} if scan.corrected else {}),
    }


def at_end(prepared: Prepared, verdict: Verdict) -> Record:
    """What is known once the last chunk is solved."""
    row = verdict.row()
    for key in ("causes", "repaired", "suspected", "unchecked"):
        row[key] = row[key].split(",") if row[key] else []
    row["misfit"] = float(f"{verdict.misfit:.4g}")
    return strict(row) | {"input_digest": prepared.scan.digest()}
