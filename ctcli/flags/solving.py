"""The flags of `reconstruct`, and of `ctcli.solve`."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase, Real, Whole
from ctcli.flags.orders import Orders
from ctcli.flags.reading import Reading
from ctcli.flags.values import Computing, Flags, Quality, Series, Units, Window
from ctcli.geometry import Geometry


def _type_name(value: Any) -> str:
    return str(getattr(value, "__name__", value)).strip().lower()


def _one_model(value: Any) -> Any:
    if isinstance(value, Geometry):
        raise InputError("the second argument is the model. Pass the geometry as --geometry.")
    if not (isinstance(value, str | os.PathLike) or callable(value)):
        raise InputError("--model must be one name, function or module.")
    return value


def _switch_or_name(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Repair = Annotated[str, BeforeValidator(lambda value: str(Orders.of(value)))]


class Tuning(Flags):
    """The flags that are passed on to the model."""

    quality: Quality | None = None
    filter: Annotated[str, AnyCase] | None = None
    iterations: Whole | None = None
    strength: Real | None = None


class Writing(Flags):
    """The flags that say how an image is written."""

    force: bool = False
    window: Window | None = None
    like: Annotated[str, BeforeValidator(str)] | None = None
    series: Series | None = None
    dtype: Annotated[Literal["uint8", "uint16"], BeforeValidator(_type_name)] | None = None


class Solving(Reading, Tuning, Writing, Computing):
    """All flags for one scan. `model` may be a function or a module too."""

    model: Annotated[Any, BeforeValidator(_one_model)] = None
    weights: Path | None = None
    units: Units = "hu"
    repair: Repair = "auto"
    memory: Annotated[Real, Field(ge=0.1)] | None = None
    save_settings: Path | None = None
    dry_run: bool = False
    uncertainty: Annotated[StrictBool | str, BeforeValidator(_switch_or_name)] = False

    def options(self, takes: list[str]) -> dict[str, Any]:
        """The options for a method that `takes` these. A preview is fast unless told otherwise."""
        options = {key: getattr(self, key) for key in Tuning.model_fields}
        is_hurried = self.preview and "quality" in takes and not self.quality
        return options | {"quality": "fast"} if is_hurried else options


class Shard(NamedTuple):
    """One of several parts of the work, counted from 0."""

    part: int
    parts: int

    @classmethod
    def of(cls, text: object) -> "Shard":
        """The shard that K/N names."""
        part, _, parts = str(text).partition("/")
        if not (part.isdecimal() and parts.isdecimal() and int(part) < int(parts)):
            raise InputError(f"--shard {text}: expected K/N with K from 0 to N - 1, such as 0/4.")
        return cls(int(part), int(parts))


class Batching(Flags):
    """The flags that only the command has. They apply to a whole batch."""

    # `json` would hide a method of the base class.
    as_json: bool = Field(False, alias="json")
    jsonl: bool = False
    fail_on: Annotated[Literal["doubtful", "bad"], AnyCase] | None = None
    quiet: bool = False
    shard: str | None = None
    skip_existing: bool = False

    @property
    def rows_flag(self) -> str | None:
        """The flag that asks for rows on stdout, if one does."""
        return "--jsonl" if self.jsonl else "--json" if self.as_json else None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if self.as_json and self.jsonl:
            raise InputError("--json and --jsonl both write to stdout. Pass one.")
        return self


class Reconstructing(Solving, Batching):
    """All flags of the command."""


# The flags of each group say the same thing in different ways.
_ALTERNATIVES = ({"center", "detector_offset"}, {"json", "jsonl"})


def overriding(flags: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Both sets of flags, where the later ones win over their namesakes and their alternatives."""
    outdated = {key for group in _ALTERNATIVES if later.keys() & group for key in group}
    return {key: value for key, value in flags.items() if key not in outdated} | later


def without_negations(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags with `no_repair` and `no_counts` as values of `repair` and `counts`."""
    flags = dict(flags)
    if _is_set(flags.pop("no_counts", False)):
        flags["counts"] = False
    if _is_set(flags.pop("no_repair", False)):
        if Orders.of(flags.get("repair") or "none").repair:
            raise InputError(f"--no-repair contradicts --repair {flags['repair']}. Pass one.")
        flags["repair"] = "none"
    return flags


def _is_set(switch: Any) -> bool:
    return str(switch).lower() not in ("false", "no", "off", "0", "none")
