"""A checkpoint is one safetensors file that holds all that a run needs to resume."""

from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field
from torch import Tensor

from ctcli.base.errors import InputError
from ctcli.base.settings import Settings, check_version, validate
from ctcli.geometry import Geometry
from ctcli.io import atomic
from ctcli.models.weights import files

NAME = "checkpoint.safetensors"


class Point(Settings):
    """One row of the training curve."""

    step: int
    minutes: float
    loss: float | None
    learning_rate: float
    val_psnr: float | None = None


class Progress(Settings):
    """How far a run has come, and how long it is to be."""

    model_config = ConfigDict(frozen=False)

    step: int = 0
    seconds: float = 0.0
    planned_seconds: float | None = None
    planned_steps: int | None = None
    best_psnr: float | None = None
    curve: list[Point] = Field(default_factory=list)

    @property
    def fraction(self) -> float:
        """The share of the schedule that is done. Planned steps take precedence over time."""
        if self.planned_steps:
            return min(self.step / self.planned_steps, 1)
        return min(self.seconds / (self.planned_seconds or 1), 1)


class Record(Settings):
    """The settings of a run, which never change, and its progress."""

    model: str
    configuration: str
    network: dict[str, Any]
    training: dict[str, Any]
    scanner: Geometry | None
    seed: int
    slices: int
    command: str
    earlier_runs: tuple[files.Run, ...]
    progress: Progress
    in_epochs: bool = False  # the slices come in shuffled passes
    measured: bool = False  # they have scans of their own


def save(folder: Path, record: Record, tensors: dict[str, Tensor]) -> None:
    """Replace a run's checkpoint."""
    values = {"format_version": files.version_for(record.model), **record.model_dump(mode="json")}
    atomic.write_bytes(folder / NAME, files.pack(tensors, values))


def load(folder: Path) -> tuple[Record, dict[str, Tensor]]:
    """Read the record and the tensors of a run's checkpoint."""
    if not (folder / NAME).is_file():
        raise InputError(
            f"{folder}: there is no {NAME} to resume. Leave out --resume to start a run."
        )
    tensors, document = files.unpack(folder / NAME, "checkpoint")
    check_version(document, files.FORMAT_VERSION)
    return validate(Record, document), tensors
