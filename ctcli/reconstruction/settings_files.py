"""Flags from a file: the record of a run as YAML, an image that holds one, or a person's own."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import yaml

from ctcli.base import inputs, progress
from ctcli.base.errors import InputError, warn
from ctcli.base.settings import check_version, validate
from ctcli.base.textfile import Document, parse_json, read_text, read_yaml
from ctcli.flags.reading import Reading
from ctcli.flags.solving import Reconstructing, Tuning, overriding, without_negations
from ctcli.geometry import Geometry, documents
from ctcli.io import atomic, digests, images, provenance
from ctcli.io.folders import suffix
from ctcli.models.methods import load_method
from ctcli.reconstruction.records import FORMAT_VERSION, Record

_HEADING = """\
# The record of a ctcli run. `ctcli reconstruct SCAN OUTPUT --settings FILE` repeats it, by
# `model` and `settings`. The other keys say what it found, and `--geometry FILE` takes `geometry`.
"""
_FINDINGS = (
    *("version", "weights_digest", "geometry", "binning", "input_digest"),
    *("verdict", "causes", "repaired", "misfit", "suspected", "unchecked"),
)
_PATHS = ("geometry", "flat", "dark", "weights", "like", "save_settings")


def write(path: Path, record: Record, force: bool) -> None:
    """Save a record as YAML."""
    atomic.Target(path, force).check()
    text = yaml.dump(record, Dumper=_Dumper, sort_keys=False, width=100)
    atomic.write_bytes(path, (_HEADING + text).encode(), force)


class _Dumper(yaml.SafeDumper):
    """It writes a key on each line, and a list within brackets."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, True)


@dataclass(frozen=True)
class SettingsFile:
    """A file's flags, and what the run that it records had found."""

    document: Document = field(default_factory=lambda: Document("", {}))
    findings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: str | os.PathLike[str] | None) -> "SettingsFile":
        if path is None:
            return cls()
        document = _document(Path(path))
        check_version(document, FORMAT_VERSION, required=False)
        values, lines, findings = document.values, document.lines, {}
        if isinstance(values.get("settings"), dict):
            findings = {key: values.pop(key) for key in _FINDINGS if key in values}
            if isinstance(findings.get("geometry"), str):  # a person has named a file there
                values["geometry"] = findings.pop("geometry")
            inner = document.section("settings")
            del values["settings"]
            values, lines = inner.values | values, lines | inner.lines
        # People write a flag as they type it, with its dashes.
        values = {key.lstrip("_"): value for key, value in values.items() if value is not None}
        lines = {(str(key[0]).lstrip("_"), *key[1:]): line for key, line in lines.items()}
        return cls(Document(document.name, values, lines), findings)

    def under(self, typed: dict[str, Any], source: Path | None) -> dict[str, Any]:
        """The typed flags, with this file's for the rest. `source` is the scan's file."""
        typed, name = without_negations(typed), self.document.name
        if not name:
            return typed
        flags = without_negations(self.document.values)
        replaced = set(typed)
        other_model = "weights" in typed or typed.get("model", flags.get("model")) != flags.get(
            "model"
        )
        replaced |= {"model", "weights"} if other_model and "model" in flags else set()
        flags = {key: value for key, value in flags.items() if key not in replaced}
        if ":" in str(flags.get("model")) and provenance.record_in(Path(name)):
            raise InputError(
                f"{name}: it was made by {flags['model']}, and an image never makes ctcli import "
                "anything. Name that method as --model."
            )
        flags |= {key: self._located(key, flags[key], source) for key in _PATHS if key in flags}
        checked = validate(Reconstructing, Document(name, flags, self.document.lines))
        flags = {key: getattr(checked, key.replace("json", "as_json")) for key in flags}
        if "model" in replaced and self.document.values.get("model"):
            method = load_method(
                typed.get("model"), torch.device("cpu"), _path(typed.get("weights"))
            )
            for option in flags.keys() & Tuning.model_fields.keys() - set(method.takes):
                progress.say(
                    f"{name}: its {option} is left out, which {method.name} does not take."
                )
                del flags[option]
        return overriding(flags, typed)

    def _located(self, flag: str, value: Any, source: Path | None) -> Any:
        """A path starts at this file's folder. A file that is named by its digest is looked for."""
        file = Path(self.document.name)
        if isinstance(value, dict) and flag == "geometry":
            return self.document.section(flag)
        if isinstance(value, dict):
            beside = [source.parent, source] if source else []
            if found := digests.find_file(value, [*beside, file.parent, Path()]):
                progress.say(f"{file}: {found} is the file that its run took as --{flag}.")
                return found
            raise InputError(
                f"{file}: its run took a file as --{flag}, and that file is not beside the scan "
                f"or the settings. Pass --{flag} again."
            )
        named = file.parent / os.path.expanduser(str(value))
        is_word = flag == "geometry" and documents.is_preset(str(value))
        there = named.exists() or "{name}" in str(value) or flag == "save_settings"
        return str(named) if there and not is_word else value

    def compare(self, record: Record, typed: dict[str, Any]) -> None:
        """Warn where a run that was meant to repeat this one has not."""
        if not self.findings or typed.keys() & {"model", "weights"}:
            return
        name, found = self.document.name, self.findings.get("geometry")
        if self.findings.get("weights_digest") != record["weights_digest"]:
            warn(f"{name}: its run had other weights, so the image will differ from that run's.")
        same_data = self.findings.get("input_digest") == record["input_digest"]
        if (
            not (same_data and isinstance(found, dict))
            or typed.keys() & Reading.model_fields.keys()
        ):
            return
        if Geometry.from_document(Document(name, found)).to_dict() != record["geometry"]:
            warn(
                f"{name}: this run has found another geometry than the one that is recorded. To "
                "use that one, pass the file as --geometry."
            )


def _path(value: Any) -> Path | None:
    return None if value is None else Path(value)


def _document(path: Path) -> Document:
    if record := provenance.record_in(path):
        inputs.add(path)
        return Document(str(path), record)
    if path.is_dir() or suffix(path) in images.FORMATS:
        raise InputError(f"{path}: it holds no record of a run. Pass a YAML file as --settings.")
    if suffix(path) == ".json":
        return parse_json(read_text(path), path)
    return read_yaml(path)
