"""What `evaluate` and `noise-sweep` share: the flags of an experiment, and running it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ctcli
from ctcli.base import progress, rows
from ctcli.base.errors import InputError
from ctcli.cli import options
from ctcli.cli.console import say
from ctcli.cli.groups import FlagGroup
from ctcli.cli.tables import print_rows

if TYPE_CHECKING:
    from ctcli.evaluation.presenting import Table


@dataclass(frozen=True)
class Trials(FlagGroup):
    """Flags that say which models are scored, and on which scans."""

    model: Annotated[
        str | None,
        typer.Option(
            metavar="M1,M2",
            help="Names from `ctcli models`, weights files, module:function, or `all`. "
            "Default: fbp, tv and the default model.",
        ),
    ] = None
    against: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL",
            help="Add each model's gain in PSNR over this one, with a 95% interval and a paired "
            "test of the patients.",
        ),
    ] = None
    views: Annotated[
        str | None, typer.Option(metavar="N1,N2", help="View counts. Default: the geometry's.")
    ] = None
    geometry: Annotated[
        str | None,
        typer.Option(
            help="The scanner: a preset (`ctcli presets`) or a YAML file. Default: clinical."
        ),
    ] = None
    size: options.Size = None
    electronic_noise: options.ElectronicNoise = 0.0
    kvp: options.Kvp = None
    metal: options.Metal = 0
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="ideal,realistic",
            help="ideal (default): the projector that reconstructs. realistic: a finer grid and "
            "three rays an element.",
        ),
    ] = None
    lesions: Annotated[
        bool,
        typer.Option(
            "--lesions",
            help="Also insert faint discs of 4 to 12 mm, and report what becomes of them.",
        ),
    ] = False
    uncertainty: Annotated[
        bool,
        typer.Option(
            "--uncertainty", help="Also estimate each voxel's error, and score and draw that map."
        ),
    ] = False
    estimate_noise: Annotated[
        bool, typer.Option("--estimate-noise", help="Do not tell the models the dose.")
    ] = False
    weights: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Weights from `ctcli train`, used for the network that they are for.",
        ),
    ] = None
    quality: options.QualityOption = None
    seed: options.Seed = 0
    input_units: options.InputUnits = None
    journal: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep results here, and reuse those that it has."),
    ] = None


@dataclass(frozen=True)
class Scanners(options.Scanner):
    """The flags that change the scanner, of which --arc takes a list."""

    arc: Annotated[
        str | None,
        typer.Option(
            metavar="A1,A2",
            help="Rotations in degrees, end point left out. They replace listed angles.",
            rich_help_panel=options.SCANNER,
        ),
    ] = None  # type: ignore[assignment]


def score(flags: dict[str, Any]) -> None:
    """Call `ctcli.evaluate`, and print its table and the names of the files that it wrote."""
    from ctcli.flags import scoring, solving

    forms = [form for form in ("json", "csv", "markdown", "latex") if flags.pop(form, False)]
    if len(forms) > 1:
        raise InputError("--json, --csv, --markdown and --latex each print the table. Pass one.")
    if flags.get("table") and forms in (["json"], ["csv"]) and not flags.get("report"):
        raise InputError(f"--{forms[0]} has its own rows, for scripts. Leave out --table.")
    flags = solving.without_negations(flags)
    files = scoring.Presenting.of(flags).files
    scoring.Trials.of(flags)  # a mistake shows before PyTorch is loaded
    options.load_torch(flags.get("threads"))

    def show(table: "Table") -> None:
        readable, caption = table.for_reading()
        if forms in (["json"], ["csv"]):
            print_rows(table.rows(), "json" in forms, "csv" in forms)
        elif forms:
            print((rows.to_markdown if "markdown" in forms else rows.to_latex)(readable, caption))
        else:
            print_rows(readable, False, False, caption)

    with progress.addressing(show=show):
        ctcli.evaluate(**flags)
    for path in files:
        # A script that reads the table from stdout must find nothing else there.
        (say if forms else print)(str(path))
