"""Setting up a run, new or resumed, from what the user asked for."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ctcli.base import inputs
from ctcli.base.errors import InputError, warn
from ctcli.base.textfile import Document
from ctcli.geometry import Geometry
from ctcli.io import atomic
from ctcli.io.volumes import open_volumes
from ctcli.measured.pairs import Pairs
from ctcli.models import registry
from ctcli.models.weights import files, shipped
from ctcli.simulation import geometry_for, warn_of_truncation
from ctcli.training import checkpoint, config
from ctcli.training.checkpoint import Progress, Record
from ctcli.training.loop import CURVE_NAME, WEIGHTS_NAME, Trainer
from ctcli.training.processes import Processes
from ctcli.training.samples import Sampler
from ctcli.training.slices import Epochs, Slices
from ctcli.training.validation import Validation

DEFAULT_MINUTES = 60.0


@dataclass(frozen=True)
class Request:
    """The arguments of `ctcli train`."""

    data: str
    out: Path
    model: str | None = None
    val: str | None = None
    config: str | None = None
    weights: str | None = None
    geometry: str | None = None
    views: tuple[int, int] | None = None
    minutes: float | None = None
    total_minutes: float | None = None
    steps: int | None = None
    epochs: int | None = None
    sinograms: Path | None = None
    seed: int = 0
    input_units: str | None = None
    resume: bool = False
    force: bool = False
    backend: str = "auto"
    command: str = ""


def prepare(request: Request, processes: Processes) -> Trainer:
    """A Trainer for a new or a resumed run."""
    record, tensors = _resumed(request) if request.resume else _fresh(request)
    volumes, pairs = open_volumes(request.data, request.input_units), None
    if record.measured != bool(request.sinograms):
        verb = "Pass" if record.measured else "Leave out"
        raise InputError(f"{request.out}: {verb} --sinograms, as when this run began.")
    if request.sinograms:
        pairs = Pairs.open(request.sinograms, volumes, request.geometry)
        volumes = pairs.volumes
        if not request.resume:
            record = _with_scanner_of(record, pairs, request.views)
    slices = Slices(volumes)
    if request.resume and len(slices) != record.slices:
        raise InputError(
            f"{request.data}: it holds {len(slices)} slices, and the run in {request.out} began "
            f"on {record.slices}. "
            "Pass the same data, or start a new run with --weights."
        )
    scanner = record.scanner and _no_finer_than(record.scanner, slices.longest_side)
    record = record.changed(slices=len(slices), scanner=scanner)
    if scanner:
        warn_of_truncation(volumes, scanner)
    sections = Document(str(request.out), {"network": record.network, "training": record.training})
    configuration = config.from_document(
        registry.find(record.model)[0], record.configuration, sections
    )
    training = configuration.training
    epochs = Epochs(len(slices), processes.size, training.accumulate, training.batch)
    unplanned = not (request.resume or request.minutes or request.total_minutes or request.steps)
    if passes := request.epochs or (unplanned and training.epochs):
        request = replace(request, steps=epochs.steps(passes))
        record = record.changed(in_epochs=record.in_epochs or not request.resume)
    _plan(record.progress, request)
    torch.manual_seed(record.seed)
    network = registry.MODELS[record.model].load()(configuration.network)
    if tensors and not request.resume:
        network.adopt(tensors)
    shared = training.samples, record.scanner, processes.device, request.backend
    sampler = Sampler(slices, *shared, pairs, epochs if record.in_epochs else None)
    validation = None
    if request.val:
        validation = Validation(
            Sampler(Slices(open_volumes(request.val, request.input_units)), *shared)
        )
    _check_outputs(request)  # again, now that every input is known
    trainer = Trainer(
        request.out, record, configuration.training, network, sampler, validation, processes
    )
    if request.resume:
        trainer.restore(tensors)
    return trainer


def _with_scanner_of(record: Record, pairs: Pairs, views: tuple[int, int] | None) -> Record:
    """A run on measured scans has their scanner, and their views or fewer."""
    views = views or (pairs.scanner.views,) * 2
    pairs.with_views(views[1])
    samples = record.training["samples"] | {"views": views, "usual_views": None}
    scanner = geometry_for(pairs.volumes[0], pairs.scanner)
    return record.changed(scanner=scanner, training=record.training | {"samples": samples})


def _check_outputs(request: Request) -> None:
    for name in (WEIGHTS_NAME, checkpoint.NAME, CURVE_NAME):
        atomic.Target(request.out / name, request.force or request.resume).check()


def _no_finer_than(scanner: Geometry, side: int) -> Geometry:
    """Enlarged images would teach a network that everything is blurred."""
    zoom = side / max(scanner.image_size)
    if zoom >= 1:
        return scanner
    shape = [max(1, round(length * zoom)) for length in scanner.image_size]
    return scanner.replace(
        image_size=shape, pixel_size=[size / zoom for size in scanner.pixel_size]
    )


def _resumed(request: Request) -> tuple[Record, dict[str, torch.Tensor]]:
    with inputs.recording(False):  # a run replaces its own checkpoint
        record, tensors = checkpoint.load(request.out)
    if request.model and registry.find(request.model)[0] != record.model:
        raise InputError(
            f"{request.out}: this run trains {record.model}, not {request.model}. Choose another "
            "--out."
        )
    if record.progress.best_psnr is not None and not request.val:
        raise InputError(
            f"{request.out}: this run keeps its best weights by --val. Pass --val again."
        )
    return record, tensors


def _fresh(request: Request) -> tuple[Record, dict[str, torch.Tensor]]:
    if (request.out / checkpoint.NAME).exists() and not request.force:
        raise InputError(
            f"{request.out}: it holds a run already. Pass --resume to go on, or --force to "
            "replace it."
        )
    _check_outputs(request)
    model = registry.find(request.model)[0] if request.model else None
    start = None
    if request.weights:
        installed = request.weights == shipped.SHIPPED and not Path(request.weights).exists()
        start = files.load(
            shipped.verified_path(model or "anyview") if installed else Path(request.weights)
        )
        if model not in (None, start.header.model):
            raise InputError(
                f"{request.weights}: the weights are for {start.header.model}, not {model}."
            )
        model = start.header.model
    model = model or "anyview"
    adapting = start and request.config is None and "adapt" in config.named_configurations(model)
    configuration = config.load(model, request.config or ("adapt" if adapting else "compact"))
    if start is not None:
        if request.config is None:
            configuration = replace(
                configuration, name=start.header.configuration, network=start.network.config
            )
        unset = set(start.network.INHERITED) - configuration.network.model_fields_set
        kept = {key: getattr(start.network.config, key) for key in unset}
        configuration = replace(configuration, network=configuration.network.changed(**kept))
        _check_fit(request, configuration, start)

    samples = configuration.training.samples
    source = request.geometry or samples.geometry
    scanner = _fan_of(Geometry.load(source), configuration) if source else None
    views = request.views or ((scanner.views,) * 2 if scanner and request.geometry else None)
    if views:
        samples = samples.changed(views=views, usual_views=None)
    record = Record(
        model=configuration.model,
        configuration=configuration.name,
        network=configuration.network.model_dump(mode="json"),
        training=configuration.training.changed(samples=samples).model_dump(mode="json"),
        scanner=scanner,
        seed=request.seed,
        slices=0,
        command=request.command,
        earlier_runs=start.header.runs if start else (),
        progress=Progress(),
        measured=bool(request.sinograms),
    )
    return record, start.network.state_dict() if start else {}


def _fan_of(scanner: Geometry, configuration: config.Configuration) -> Geometry:
    if scanner.slice_count and getattr(configuration.network, "volume_network", False):
        warn(
            "a run for one scanner teaches only the network for slices. "
            "Leave out --geometry to teach the one for volumes."
        )
    return scanner.as_fan()


def _check_fit(request: Request, configuration: config.Configuration, start: files.Weights) -> None:
    with torch.device("meta"):
        wanted = type(start.network)(configuration.network)
    shapes = [
        {name: t.shape for name, t in n.state_dict().items()} for n in (wanted, start.network)
    ]
    kept = {name: shape for name, shape in shapes[0].items() if not name.startswith(wanted.ADDED)}
    if kept | shapes[1] != shapes[1] or not shapes[1].items() <= shapes[0].items():
        raise InputError(
            f"{request.weights}: the weights do not fit --config {request.config}. Leave out one "
            "of the two."
        )


def _plan(progress: Progress, request: Request) -> None:
    """End the schedule at --steps, at --total-minutes, or after this command's minutes."""
    if request.steps:
        progress.planned_steps = request.steps
    elif request.total_minutes:
        progress.planned_steps, progress.planned_seconds = None, 60 * request.total_minutes
    elif request.minutes and (progress.planned_steps is None or progress.fraction >= 1):
        wanted = progress.seconds + 60 * request.minutes
        progress.planned_steps, progress.planned_seconds = (
            None,
            max(wanted, progress.planned_seconds or 0),
        )
    elif not request.resume:
        progress.planned_seconds = 60 * DEFAULT_MINUTES
