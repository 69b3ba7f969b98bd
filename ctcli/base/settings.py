"""Validated, frozen settings, with errors that name the key and its line."""

import difflib
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ctcli.base.errors import InputError
from ctcli.base.textfile import Document, Key


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            hint = " with a decimal point and no comma" if "," in value else " with no unit"
            raise ValueError(f"should be a number{hint}") from None
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _odd(size: int) -> int:
    if size % 2 == 0:
        raise ValueError("should be odd")
    return size


Real = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Odd = Annotated[Count, AfterValidator(_odd)]
AnyCase = BeforeValidator(_word)


class Settings(BaseModel):
    """The base of all settings: frozen, finite, and with no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def changed(self, **changes: Any) -> Self:
        """A checked copy with some keys changed."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return validate(type(self), Document(type(self).__name__.lower(), given | changes))


S = TypeVar("S", bound=Settings)


def validate(kind: type[S], document: Document, section: Key = ()) -> S:
    """Build `kind` from a document, or from one section of it. One with no name holds flags."""
    values: Any = document.values
    for part in section:
        values = values.get(part) or {}
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
        key = (*section, *problem["loc"])
        if not document.name:
            raise InputError(_describe_flag(problem)) from None
        raise InputError(f"{document.place(key)}: {_describe(kind, problem)}") from None


def _cause(problem: Any) -> str:
    return str(problem["msg"].removeprefix("Value error, ").removeprefix("Input "))


def _describe_flag(problem: Any) -> str:
    if (cause := _cause(problem)).endswith("."):
        return cause
    flag = str(problem["loc"][0]).replace("_", "-")
    return f"--{flag} {str(problem['input'])[:60]}: it {cause[0].lower()}{cause[1:]}."


def _describe(kind: type[Settings], problem: Any) -> str:
    names = [part for part in problem["loc"] if isinstance(part, str) and "[" not in part]
    name = ".".join(names)
    if problem["type"] == "extra_forbidden":
        known = _keys(kind, names[:-1])
        close = difflib.get_close_matches(names[-1] if names else "", known, n=1)
        fix = f"Did you mean '{close[0]}'?" if close else f"The keys are {', '.join(known)}."
        return f"unknown key '{name[:60]}'. {fix}"
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        return f"'{name}' is missing. Add it."
    if (cause := _cause(problem)).endswith("."):  # a check has written its own sentence
        return cause
    if not name or isinstance(problem["input"], dict):
        return f"{name}: {cause}." if name else f"{cause}."
    shown = problem["input"]
    shown = repr(shown)[:60] if isinstance(shown, str | int | float | None) else "as given"
    return f"{name} is {shown}, but {cause[0].lower()}{cause[1:]}."


def _keys(kind: Any, path: list[str]) -> list[str]:
    for part in path:
        inner = kind.model_fields[part].annotation if part in kind.model_fields else None
        for option in (inner, *getattr(inner, "__args__", ())):
            if isinstance(option, type) and issubclass(option, Settings):
                kind = option
    return [field.alias or key for key, field in kind.model_fields.items()]


def check_version(document: Document, newest: int, required: bool = True) -> None:
    """Take `format_version` out of a document, and refuse one that this release cannot read."""
    version = document.values.pop("format_version", None)
    if version is None and not required:
        return
    if version is None:
        raise InputError(f"{document.name}: it has no format_version, so ctcli did not write it.")
    if str(version) not in {
        f"{known}{tail}" for known in range(1, newest + 1) for tail in ("", ".0")
    }:
        raise InputError(
            f"{document.name}: format_version is {str(version)[:20]}, and this ctcli reads up to "
            f"{newest}. Upgrade ctcli."
        )
