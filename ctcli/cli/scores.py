"""What `evaluate` and `noise-sweep` share: their flags, and running an experiment."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ctcli.cli import options
from ctcli.cli.console import say, tracked
from ctcli.cli.presentation import Presentation
from ctcli.errors import InputError

if TYPE_CHECKING:
    import torch

    from ctcli.evaluation.experiment import Condition
    from ctcli.models.registry import Method

SCORES, FIGURES = "Scores and tables", "Figures"

Models = Annotated[
    str | None,
    typer.Option(
        metavar="M1,M2",
        help="Names from `ctcli models`, weights files, or `all`. Default: fbp, tv and the "
        "default model.",
    ),
]
Weights = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Weights from `ctcli train`, used for the network that they are for."
    ),
]
Views = Annotated[
    str | None, typer.Option(metavar="N1,N2", help="View counts. Default: the geometry's.")
]
Protocols = Annotated[
    str | None,
    typer.Option(
        metavar="ideal,realistic",
        help="ideal (default): the projector that reconstructs. realistic: a finer grid and "
        "three rays an element.",
    ),
]
EstimateNoise = Annotated[
    bool, typer.Option("--estimate-noise", help="Do not tell the models the dose.")
]
Lesions = Annotated[
    bool,
    typer.Option(
        "--lesions", help="Also insert faint discs of 4 to 12 mm, and report what becomes of them."
    ),
]
JournalFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Keep results here, and reuse those that it has."),
]
DataRange = Annotated[
    float | None,
    typer.Option(
        help="PSNR's and SSIM's range, in HU. Default: each slice's own.", rich_help_panel=SCORES
    ),
]
ScoreWindow = Annotated[
    str | None,
    typer.Option(
        metavar="LOW,HIGH",
        help="Score inside this window, in HU; or soft, liver, brain, lung, bone.",
        rich_help_panel=SCORES,
    ),
]
PerSlice = Annotated[
    bool, typer.Option("--per-slice", help="A row for every slice.", rich_help_panel=SCORES)
]
Markdown = Annotated[
    bool, typer.Option("--markdown", help="Print the table as Markdown.", rich_help_panel=SCORES)
]
Latex = Annotated[
    bool, typer.Option("--latex", help="Print the table as LaTeX.", rich_help_panel=SCORES)
]
Report = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.html", help="The table and figures in one page.", rich_help_panel=FIGURES
    ),
]
FigureFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The images side by side, at the first view count and dose: .png, .pdf or .svg.",
        rich_help_panel=FIGURES,
    ),
]
Slice = Annotated[
    int | None,
    typer.Option(
        "--slice",
        min=0,
        help="The slice that figures show, from 0. Default: the middle one.",
        rich_help_panel=FIGURES,
    ),
]
Zoom = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN,ROW,SIDE",
        help="The zoomed square's centre and side, in pixels.",
        rich_help_panel=FIGURES,
    ),
]
ShowWindow = Annotated[
    str | None,
    typer.Option(
        metavar="LOW,HIGH",
        help="The figures' window, in HU. Default: --window, or soft.",
        rich_help_panel=FIGURES,
    ),
]


def load_methods(
    names: str | None, weights: Path | None, device: "torch.device", quality: options.Quality | None
) -> "dict[str, Method]":
    from ctcli.models import catalogue, manifest, registry

    own = registry.load(None, device, weights) if weights else None
    wanted = [
        word.strip()
        for word in (names or f"fbp,tv,{own.name if own else registry.default_model()}").split(",")
        if word.strip()
    ]
    everything = [
        name
        for name, entry in catalogue.MODELS.items()
        if not entry.learned or name in manifest.entries()
    ]
    wanted = [name for word in wanted for name in (everything if word.lower() == "all" else [word])]
    methods = {}
    for word in wanted:
        is_file = word.lower().endswith(".safetensors")
        name = None if is_file else catalogue.find(word)[0]
        path = Path(word) if is_file else weights if own and name == own.name else None
        method = registry.load(name, device, path)
        if quality and method.name == "anyview":
            method = registry.load(name, device, path, quality=quality.value)
        methods[name or word] = method
    if not methods or (own and own.name not in methods):
        raise InputError(
            f"--model {names}: name a model"
            + (f", and {own.name} among them, which {weights} is for." if own else ".")
        )
    return methods


def conditions(
    geometry: str,
    views: str | None,
    photons: str | None,
    electronic_noise: float,
    protocols: str | None,
) -> "list[Condition]":
    from ctcli.evaluation.experiment import Condition
    from ctcli.geometry import Geometry
    from ctcli.noise import noise_from

    chosen = options.words(protocols or "ideal")
    if not chosen or not set(chosen) <= set(options.ProtocolName):
        raise InputError(f"--protocol {protocols}: expected ideal, realistic or both.")
    counts: list[Any] = options.counts(views, "--views") if views else [None]
    doses: list[Any] = (
        list(dict.fromkeys(options.numbers(photons, "--photons"))) if photons else [None]
    )
    scanners = [Geometry.load(geometry, views=count) for count in counts]
    return [
        Condition(scanner, noise_from(dose, electronic_noise), protocol)
        for protocol in chosen
        for scanner in scanners
        for dose in doses
    ]


def run_experiment(
    data: str,
    geometry: str,
    journal_file: Path | None,
    presentation: Presentation,
    unit: str | None,
    **settings: Any,
) -> None:
    from ctcli.evaluation.experiment import Experiment
    from ctcli.evaluation.journal import Journal
    from ctcli.io.volumes import open_volumes

    volumes = open_volumes(data, unit)
    pictured = presentation.pictured(sum(map(len, volumes)))
    experiment = Experiment(volumes, scoring=presentation.scoring, pictured=pictured, **settings)
    identity = Path(data).resolve(), list(experiment.methods), experiment.conditions
    journal = Journal(journal_file, keep=True) if journal_file else Journal.temporary(*identity)
    if journal.known:
        say(f"Going on from {len(journal.known)} earlier results.")
    setting = f"geometry: {geometry}" + (f"; size: {experiment.size}" if experiment.size else "")
    setting += "; dose not told" * experiment.estimate_noise
    presentation.show(
        tracked(experiment.run(journal), "scoring", len(experiment)),
        experiment.pictures.values(),
        setting,
    )
    journal.finish()
