"""The shipped weights, as weights_manifest.json lists them."""

import hashlib
from pathlib import Path
from typing import Any

from ctcli.base import resources
from ctcli.base.errors import InputError, reading
from ctcli.base.settings import check_version
from ctcli.base.textfile import parse_json, read_text

FORMAT_VERSION = 1
SIZE = "compact"  # the configuration of every shipped network
SHIPPED = "shipped"


def entries() -> dict[str, dict[str, Any]]:
    """The manifest's entry for each model."""
    document = parse_json(read_text(resources.MANIFEST), resources.MANIFEST)
    check_version(document, FORMAT_VERSION)
    return {entry["model"]: entry for entry in document.values["weights"]}


def verified_path(model: str) -> Path:
    """A model's shipped file, checked against the manifest."""
    listed = entries()
    if model not in listed:
        raise InputError(
            f"{model} has no shipped weights. Train it with `ctcli train DATA --model {model} "
            "--out DIR` "
            f"and pass --weights, or use {' or '.join([*listed, 'tv'][-2:])}."
        )
    path = resources.WEIGHTS / listed[model]["file"]
    with reading(path, "weights"):
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    if digest != listed[model]["sha256"]:
        raise InputError(
            f"{path}: the weights are damaged (their SHA-256 is not the manifest's). Install "
            "ctcli again."
        )
    return path
