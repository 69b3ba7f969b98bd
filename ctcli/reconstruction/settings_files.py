"""Flags from a file: the record of a run as YAML, an image that holds one, or a person's own."""

import copy
import glob
import json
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
from ctcli.flags.solving import Batching, Reconstructing, Tuning, overriding, without_negations
from ctcli.geometry import Geometry, documents
from ctcli.io import atomic, digests, images, naming, provenance
from ctcli.io.folders import suffix
from ctcli.models import plugin, registry
from ctcli.models.methods import load_method
from ctcli.reconstruction.records import FORMAT_VERSION, Record

_HEADING = """\
# The record of a ctcli run. `ctcli reconstruct SCAN OUTPUT --settings FILE` repeats it, by
# `model` and `settings`. The other keys say what it found, and `--geometry FILE` takes `geometry`.
"""
_FINDINGS = (
    *("version", "weights_digest", "geometry", "found", "binning", "water", "input_digest"),
    *("verdict", "causes", "repaired", "misfit", "suspected", "unchecked", "quantity"),
)
_WRITING = ("force", "like", "save_settings", "dry_run", "uncertainty")
_OUTPUTS = ("save_settings", "uncertainty")
_BATCHING = {field.alias or key for key, field in Batching.model_fields.items()}
_PATHS = set(naming.PATH_FLAGS) - {"model", "settings"}


def write(path: Path, record: Record, force: bool) -> None:
    """Save a record as YAML, or as JSON if the name asks for that."""
    atomic.Target(path, force).check()
    text = _HEADING + yaml.dump(record, Dumper=_Dumper, sort_keys=False, width=100)
    text = json.dumps(record, indent=2) + "\n" if suffix(path) == ".json" else text
    atomic.write_bytes(path, text.encode(), force)


class _Dumper(yaml.SafeDumper):
    """It writes a key on each line, and a list within brackets."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, True)


@dataclass(frozen=True)
class SettingsFile:
    """A file's flags, and what the run that it records had found."""

    document: Document = field(default_factory=lambda: Document("", {}))
    findings: dict[str, Any] = field(default_factory=dict)
    is_image: bool = False

    @classmethod
    def read(cls, source: str | os.PathLike[str] | Record | None) -> "SettingsFile":
        """The flags in a file or in a dictionary. None has no flags."""
        if source is None:
            return cls()
        document, is_image = _document(source)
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
        if is_image:  # it may be a stranger's, so it has no say in what is written
            values = {
                key: value for key, value in values.items() if key not in {*_WRITING, *_BATCHING}
            }
        lines = {(str(key[0]).lstrip("_"), *key[1:]): line for key, line in lines.items()}
        return cls(Document(document.name, values, lines), findings, is_image)

    def batching(self, typed: dict[str, Any]) -> Batching:
        """The flags for a whole batch: those that were typed, with this file's for the rest."""
        own = {key: value for key, value in self.document.values.items() if key in _BATCHING}
        validate(Batching, Document(self.document.name, own, self.document.lines))
        return Batching.of(overriding(own, typed))

    def under(self, typed: dict[str, Any], source: Path | None) -> dict[str, Any]:
        """The typed flags, with this file's for the rest. `source` is the scan's file.

        A path with `{name}` in it stays text, and is checked once the name is filled in.
        """
        typed, name = without_negations(typed), self.document.name
        if not name:
            return typed
        replaced = {*typed, *(("model", "weights") if self._is_replaced_model(typed) else ())}
        flags = without_negations(self.document.values)
        flags = {key: value for key, value in flags.items() if key not in replaced}
        if self.is_image and plugin.is_own(flags.get("model")):
            raise InputError(
                f"{name}: it was made by {flags['model']}, and an image never makes ctcli import "
                "anything. Name that method as --model."
            )
        flags |= {key: self._located(key, flags[key], source) for key in flags if key in _PATHS}
        fixed = naming.fixed(flags)
        checked = validate(Reconstructing, Document(name, fixed, self.document.lines))
        flags |= {key: getattr(checked, "as_json" if key == "json" else key) for key in fixed}
        options = flags.keys() & Tuning.model_fields.keys()
        if options and self._is_replaced_model(typed):
            for option in options - _options_of(typed):
                progress.say(f"{name}: its {option} is left out, which this model does not take.")
                del flags[option]
        return overriding(flags, typed)

    def _is_replaced_model(self, typed: dict[str, Any]) -> bool:
        """Whether the file names a model, and the typed flags name another or other weights."""
        own: Any = self.document.values.get("model")
        names = {registry.spelling(plugin.short_name(m)) for m in (own, typed.get("model", own))}
        return bool(own) and ("weights" in typed or len(names) > 1)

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
        if isinstance(value, list | tuple) and flag != "angles":
            return [self._located(flag, item, source) for item in value]
        if not isinstance(value, str | os.PathLike):
            return value
        path = os.path.expanduser(value)
        named = file.parent / path
        is_word = flag == "geometry" and documents.is_preset(str(value))
        there = os.path.exists(named) or naming.has_name(value) or flag in _OUTPUTS
        there = there or (flag in ("flat", "dark") and any(glob.iglob(path, root_dir=file.parent)))
        return str(named) if there and not is_word else value

    def compare(self, record: Record, typed: dict[str, Any]) -> None:
        """Warn where a run that was meant to repeat this one has not."""
        if not self.findings or self._is_replaced_model(typed):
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
                "use that one, pass the record's `geometry` as --geometry."
            )


def _options_of(typed: dict[str, Any]) -> set[str]:
    """The options that the typed model takes. A user's own takes none."""
    if plugin.is_own(model := typed.get("model")):
        return set()
    weights = Path(typed["weights"]) if "weights" in typed else None
    return set(load_method(model, torch.device("cpu"), weights).takes)


def _document(source: Any) -> tuple[Document, bool]:
    """The keys of any source of settings, and whether that is an image."""
    if isinstance(source, dict):
        values = {str(key).replace("-", "_"): value for key, value in source.items()}
        return Document("the settings", copy.deepcopy(values)), False
    if not isinstance(source, str | os.PathLike):
        raise InputError("--settings must be a file, a dictionary or a Result.")
    if record := provenance.record_in(path := Path(source)):
        inputs.add(path)
        return Document(str(path), record), True
    if path.is_dir() or suffix(path) in images.FORMATS:
        raise InputError(f"{path}: it holds no record of a run. Pass a YAML file as --settings.")
    return read_saved(path), False


def read_saved(path: Path) -> Document:
    """The keys of a YAML file, or of a JSON file if its name says so."""
    return parse_json(read_text(path), path) if suffix(path) == ".json" else read_yaml(path)
