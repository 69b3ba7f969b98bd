"""The flags of `train`, and of `ctcli.train`."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from ctcli.base.errors import InputError
from ctcli.base.settings import Count, Natural, Real
from ctcli.flags.reading import GeometrySource
from ctcli.flags.values import (
    Computing,
    Counts,
    InputUnits,
    Numbers,
    Seed,
    Spectrum,
    as_text,
    flag_of,
)

_LEAST_ARC = 10


def _time(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, int | float) and not 0 < value < math.inf:
        raise InputError(f"{flag_of(info)} {value:g}: expected a time above 0.")
    return value


Minutes = Annotated[Real, Field(gt=0), BeforeValidator(_time)]
NameOrPath = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]


class Request(Spectrum, Computing):
    """All arguments of a run. `data` and `val` may be images too, and `model` a torch module."""

    data: Any
    out: Path
    model: Any = None
    val: Any = None
    config: NameOrPath | None = None
    weights: NameOrPath | None = None
    minutes: Minutes | None = None
    total_minutes: Minutes | None = None
    steps: Count | None = None
    epochs: Count | None = None
    workers: Annotated[Natural, Field(le=256)] = 0
    sinograms: Path | None = None
    resume: bool = False
    geometry: GeometrySource | None = None
    views: Counts = ()
    arc: Numbers = ()
    seed: Seed = 0
    input_units: InputUnits | None = None
    force: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.epochs and (self.steps or self.total_minutes):
            raise InputError(
                "--epochs, --steps and --total-minutes each give the run's length. Pass one."
            )
        if self.sinograms and self.beam:
            raise InputError("with --sinograms nothing is simulated. Leave out --kvp and --metal.")
        if self.sinograms and self.arc:
            raise InputError("with --sinograms nothing is simulated. Leave out --arc.")
        if not all(_LEAST_ARC <= arc <= 360 for arc in self.arc):
            raise InputError(
                f"--arc {as_text(f'{arc:g}' for arc in self.arc)}: expected degrees from "
                f"{_LEAST_ARC} to 360, such as 120 or 90,180."
            )
        return self

    @property
    def view_range(self) -> tuple[int, int] | None:
        """The least and the most views, if any were given."""
        return (min(self.views), max(self.views)) if self.views else None

    @property
    def arc_range(self) -> tuple[float, float] | None:
        """The shortest and the longest arc, if any were given."""
        return (min(self.arc), max(self.arc)) if self.arc else None
