"""The types of flags whose values come as text from the shell, and as objects from Python."""

import math
import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, ValidationInfo

from ctcli.base.errors import InputError
from ctcli.base.settings import AnyCase, Settings, Whole, validate
from ctcli.base.textfile import Document
from ctcli.imaging import display
from ctcli.imaging.beam import Beam, Implants, Kvp


class Flags(Settings):
    """The base of a group of flags."""

    model_config = ConfigDict(defer_build=True)  # a command uses few of the groups

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """The group's own flags among those that are given, checked."""
        keys = {field.alias or key for key, field in cls.model_fields.items()}
        own = {key: value for key, value in given.items() if key in keys and value is not None}
        return validate(cls, Document("", own))


def flag_of(info: ValidationInfo) -> str:
    """The flag that is being checked."""
    return "--" + str(info.field_name).replace("_", "-")


def as_text(value: Any) -> str:
    """A value as the shell would give it, where a list has commas."""
    listed = isinstance(value, Iterable) and not isinstance(value, str)
    return ",".join(map(str, value)) if listed else str(value)


def _numbers(value: Any, info: ValidationInfo) -> list[float]:
    try:
        numbers = [float(word) for word in as_text(value).split(",") if word.strip()]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag_of(info)} {value}: expected numbers with commas between them.")
    return numbers


def _counts(value: Any, info: ValidationInfo) -> list[float]:
    numbers = _numbers(value, info)
    if not all(number >= 1 and number.is_integer() for number in numbers):
        raise InputError(
            f"{flag_of(info)} {as_text(value)}: expected whole numbers from 1 up, such as "
            "32,64,128."
        )
    return numbers


def _window(value: Any, info: ValidationInfo) -> display.Window:
    return display.parse(as_text(value), flag_of(info))


Numbers = Annotated[tuple[float, ...], BeforeValidator(_numbers)]
Counts = Annotated[tuple[int, ...], BeforeValidator(_counts)]
Window = Annotated[display.Window, BeforeValidator(_window)]
Units = Annotated[Literal["hu", "mu"], AnyCase]


def _input_units(text: str) -> str:
    if not re.fullmatch(r"hu(\+\d{1,6})?|mu", text):
        raise ValueError("expected hu, mu, or HU with an offset, as in hu+1024")
    return text


InputUnits = Annotated[str, AnyCase, AfterValidator(_input_units)]
Quality = Annotated[Literal["fast", "default", "best"], AnyCase]
Protocol = Annotated[Literal["ideal", "realistic"], AnyCase]
Seed = Annotated[Whole, Field(ge=0, lt=2**31)]
Series = Annotated[str, BeforeValidator(str)]


class Spectrum(Flags):
    """The flags that give a simulated scan a tube's spectrum, and implants."""

    kvp: Kvp | None = None
    metal: Implants = 0

    @property
    def beam(self) -> Beam:
        return Beam(kvp=self.kvp, metal=self.metal)


class Computing(Flags):
    """The flags that say where the work runs. `device` may be a torch device too."""

    device: Annotated[str, BeforeValidator(lambda value: str(value).lower())] = "auto"
    backend: Annotated[Literal["auto", "numba", "triton", "torch", "torch-radon"], AnyCase] = "auto"
    threads: Annotated[Whole, Field(ge=1, le=1024)] | None = None
