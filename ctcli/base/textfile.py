"""YAML and JSON as people save them, within limits."""

import codecs
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ctcli.base import limits
from ctcli.base.errors import InputError, reading

Key = tuple[str | int, ...]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMAL_COMMA = re.compile(r"\d,\d")


@dataclass
class Document:
    """A file's keys and values, and the line on which each stands where that is known."""

    name: str
    values: dict[str, Any]
    lines: dict[Key, int] = field(default_factory=dict)

    def section(self, key: str) -> "Document":
        """The keys below one key, with their lines."""
        lines = {path[1:]: line for path, line in self.lines.items() if path[0] == key and path[1:]}
        return Document(self.name, self.values[key], lines)

    def place(self, key: Key) -> str:
        while key and key not in self.lines:
            key = key[:-1]
        return f"{self.name}, line {self.lines[key]}" if key else self.name


def decode(data: bytes, name: object) -> str:
    """A text file's bytes as text, in whichever encoding they are."""
    if len(data) > limits.TEXT_BYTES:
        raise InputError(f"{name}: past the limit of {limits.TEXT_BYTES} bytes for a text file.")
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Keys and values are ASCII, so a legacy code page can only touch comments.
    text = data.decode(encoding or "utf-8", errors="replace")
    if not text.strip():
        raise InputError(f"{name}: the file is empty. Write or export it again.")
    return text.replace("\u00a0", " ").replace("\u2212", "-").rstrip("\x1a")


def read_text(path: Path) -> str:
    """A text file's contents, within the limit."""
    with reading(path, "text"), path.open("rb") as file:
        return decode(file.read(limits.TEXT_BYTES + 1), path)


def parse_json(text: str, name: object) -> Document:
    """A JSON object, with no key given twice."""

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values:
                raise InputError(f"{name}: '{key}' is given twice. Keep one.")
            values[key] = value
        return values

    try:
        values = json.loads(text, object_pairs_hook=once)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply or has a huge number.") from None
    if not isinstance(values, dict):
        raise InputError(f"{name}: expected a JSON object with keys and values.")
    return Document(str(name), values)


def parse_yaml(text: str, name: object) -> Document:
    """A YAML mapping whose scalars stay text, so that a key's type decides what `064` means."""
    document = Document(str(name), {})
    text = text.expandtabs(2)
    try:
        _check_nesting(text, name)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        cause = getattr(error, "problem", None) or "it holds bytes that are not text"
        raise InputError(f"{place}: not valid YAML ({cause}). Write `key: value` lines.") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{name}: expected `key: value` lines, with a space after each colon.")
    document.values = _Builder(document, text).build(root, ())
    return document


def read_yaml(path: Path) -> Document:
    """A YAML file's keys and values."""
    return parse_yaml(read_text(path), path)


def typed(value: Any) -> Any:
    """A document's values as plain data, with text that is a number or a boolean as such."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [typed(item) for item in value]
    if not isinstance(value, str):
        return value
    for parse in (int, float):
        with suppress(ValueError):
            return parse(value)
    return {"true": True, "false": False}.get(value.lower(), value)


def _check_nesting(text: str, name: object) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > limits.NESTING or count > limits.TEXT_VALUES:
            raise _too_large(name)


def _too_large(name: object) -> InputError:
    return InputError(
        f"{name}: past the limits of {limits.NESTING} levels and {limits.TEXT_VALUES} values, "
        "aliases expanded. Write the values out plainly."
    )


class _Builder:
    def __init__(self, document: Document, text: str) -> None:
        self.document, self.text, self.count = document, text, 0

    def build(self, node: yaml.Node, key: Key) -> Any:
        self.count += 1
        if self.count > limits.TEXT_VALUES or len(key) > limits.NESTING:
            raise _too_large(self.document.name)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        if isinstance(node, yaml.SequenceNode):
            self._check_commas(node)
            return [self.build(item, (*key, index)) for index, item in enumerate(node.value)]
        value = node.value.strip()
        return None if value.lower() in ("", "~", "null") else value

    def _mapping(self, node: yaml.MappingNode, key: Key) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for left, right in node.value:
            line = left.start_mark.line + 1
            place = f"{self.document.name}, line {line}"
            if not isinstance(left, yaml.ScalarNode):
                raise InputError(f"{place}: a key must be a plain word.")
            word = left.value.strip().lower().replace("-", "_")
            if word in values:
                raise InputError(f"{place}: '{word}' is given twice. Keep one.")
            self.document.lines[(*key, word)] = line
            values[word] = self.build(right, (*key, word))
        return values

    def _check_commas(self, node: yaml.SequenceNode) -> None:
        """`[0, 7,5, 15]` is three angles to half of the world, and four to YAML."""
        if not node.flow_style or not node.value:
            return
        written = self.text[node.start_mark.index : node.end_mark.index]
        written = re.sub(r"#.*", "", written)
        if _DECIMAL_COMMA.search(written) and ", " in written and "." not in written:
            raise InputError(
                f"{self.document.name}, line {node.start_mark.line + 1}: a comma between digits "
                "may be a decimal comma. Write decimals with a point, and a space after commas."
            )
