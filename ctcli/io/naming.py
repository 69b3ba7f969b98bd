"""`{name}` in a path stands for the name of the input that is being worked on."""

import glob
import os
from pathlib import Path
from typing import Any

from ctcli.io.folders import stem

NAME = "{name}"
# The flags that take a path. `--model` does so when it names weights.
PATH_FLAGS = (
    *("geometry", "flat", "dark", "angles", "model", "weights"),
    *("settings", "like", "save_settings", "uncertainty"),
)


def name_of(source: str | os.PathLike[str]) -> str:
    """An input's name without its folder and its format's ending."""
    return "stdin" if str(source) == "-" else stem(Path(source))


def has_name(value: Any) -> bool:
    """Whether a flag's value is a path with `{name}` in it, or a list that holds one."""
    if isinstance(value, list | tuple):
        return any(map(has_name, value))
    return isinstance(value, str | os.PathLike) and NAME in str(value)


def fixed(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that are the same for every input, and can be checked before any is known."""
    return {key: v for key, v in flags.items() if not (key in PATH_FLAGS and has_name(v))}


def filled(flags: dict[str, Any], source: str | os.PathLike[str]) -> dict[str, Any]:
    """The flags for one input, with its name in their paths."""
    varying = flags.keys() - fixed(flags).keys()
    return flags | {key: _filled(flags[key], name_of(source)) for key in varying}


def _filled(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple):
        return [_filled(item, name) for item in value]
    is_pattern = "*" in str(value) or "?" in str(value)
    return str(value).replace(NAME, glob.escape(name) if is_pattern else name)


def fixed_folders(path: str | os.PathLike[str]) -> set[Path]:
    """The folders that a path passes through before its `{name}`."""
    return set(Path(str(path).split(NAME)[0] + "x").resolve().parents)
