"""This module sets up a new or a resumed run from the user's request."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ctcli.base import inputs
from ctcli.base.errors import InputError
from ctcli.base.textfile import Document
from ctcli.flags.training import Request
from ctcli.imaging.volume import Volume
from ctcli.io import atomic
from ctcli.io.volumes import open_volumes
from ctcli.measured.pairs import Pairs
from ctcli.models import plugin, registry
from ctcli.models.network import Network
from ctcli.models.weights import files, shipped
from ctcli.simulation import geometry_for, warn_of_truncation
from ctcli.training import checkpoint, config
from ctcli.training.checkpoint import Progress, Record
from ctcli.training.loop import OUTPUTS, Trainer
from ctcli.training.processes import Processes
from ctcli.training.resumed_flags import warn_of_ignored_flags
from ctcli.training.samples import Sampler
from ctcli.training.slices import Epochs, Slices
from ctcli.training.validation import Validation
from ctcli.training.wanted_scans import no_finer_than, wanted_scans

DEFAULT_MINUTES = 60.0

_command = ContextVar("command", default="")


@contextmanager
def started_by(command: str) -> Iterator[None]:
    """Record this command line in the weights of the runs that begin inside the block."""
    token = _command.set(command)
    try:
        yield
    finally:
        _command.reset(token)


def prepare(
    request: Request,
    processes: Processes,
    open_images: Callable[[Any, str | None], list[Volume]] = open_volumes,
) -> Trainer:
    """Build the Trainer of a new or a resumed run. `open_images` opens `data` and `val`."""
    record, tensors = _resumed(request) if request.resume else _fresh(request)
    volumes, pairs = open_images(request.data, request.input_units), None
    if record.measured != bool(request.sinograms):
        verb = "Pass" if record.measured else "Leave out"
        raise InputError(f"{request.out}: {verb} --sinograms, as when this run began.")
    if request.sinograms:
        pairs = Pairs.open(request.sinograms, volumes, request.geometry)
        volumes = pairs.volumes
        if not request.resume:
            record = _with_scanner_of(record, pairs, request.view_range)
    slices = Slices(volumes)
    if request.resume and len(slices) != record.slices:
        name = request.data if isinstance(request.data, str | os.PathLike) else "data"
        raise InputError(
            f"{name}: it holds {len(slices)} slices, and the run in {request.out} began "
            f"on {record.slices}. "
            "Pass the same data, or start a new run with --weights."
        )
    scanner = record.scanner and no_finer_than(record.scanner, slices.longest_side)
    record = record.changed(slices=len(slices), scanner=scanner)
    if scanner:
        warn_of_truncation(volumes, scanner)
    sections = Document(str(request.out), {"network": record.network, "training": record.training})
    configuration = config.from_document(
        registry.find(record.model)[0], record.configuration, sections
    )
    if request.resume:
        warn_of_ignored_flags(request, record, configuration)
    training = configuration.training
    epochs = Epochs(len(slices), processes.size, training.accumulate, training.batch)
    unplanned = not (request.resume or request.minutes or request.total_minutes or request.steps)
    if passes := request.epochs or (unplanned and training.epochs):
        request = request.changed(steps=epochs.steps(passes), epochs=None)
        record = record.changed(in_epochs=record.in_epochs or not request.resume)
    _plan(record.progress, request)
    processes.seed(record.seed)
    network = _built(configuration, request)
    network.check_trainable()
    if tensors and not request.resume:
        network.adopt(tensors)
    shared = training.samples, record.scanner, processes.device, request.backend
    sampler = Sampler(slices, *shared, pairs, epochs if record.in_epochs else None)
    validation = None
    if request.val is not None:
        validation = Validation(
            Sampler(Slices(open_images(request.val, request.input_units)), *shared)
        )
    _check_outputs(request)  # again, now that every input is known
    trainer = Trainer(
        request.out, record, configuration.training, network, sampler, validation, processes
    )
    if request.resume:
        trainer.restore(tensors)
    return trainer


def _built(configuration: config.Configuration, request: Request) -> Network:
    entry = registry.find(configuration.model)[1]
    own = [request.model] if entry is registry.OWN else []
    return entry.load()(configuration.network, *own)


def _named_model(request: Request) -> str | None:
    return None if request.model is None else registry.find(plugin.name_of(request.model))[0]


def _described(request: Request) -> str:
    """Describe a call from Python by its numbers alone, because a path can name a patient."""
    numbers = (f"{key}={value}" for key, value in request if type(value) in (int, float) and value)
    return f"ctcli.train({', '.join(numbers)})"


def _with_scanner_of(record: Record, pairs: Pairs, views: tuple[int, int] | None) -> Record:
    """Give a run the scanner of its measured scans, and their views or fewer."""
    views = views or (pairs.scanner.views,) * 2
    pairs.with_views(views[1])
    samples = record.training["samples"] | {"views": views, "usual_views": None}
    scanner = geometry_for(pairs.volumes[0], pairs.scanner)
    return record.changed(scanner=scanner, training=record.training | {"samples": samples})


def _check_outputs(request: Request) -> None:
    for name in OUTPUTS:
        atomic.Target(request.out / name, request.force or request.resume).check()


def _resumed(request: Request) -> tuple[Record, dict[str, torch.Tensor]]:
    with inputs.recording(False):  # a run replaces its own checkpoint
        record, tensors = checkpoint.load(request.out)
    model = _named_model(request)
    if model is None and plugin.is_own(record.model):
        raise InputError(
            f"{request.out}: this run trains your own module {record.model}. Pass --model again."
        )
    if model and not _is_same(model, record.model):
        raise InputError(
            f"{request.out}: this run trains {record.model}, not {model}. Choose another --out."
        )
    if record.progress.best_psnr is not None and request.val is None:
        raise InputError(
            f"{request.out}: this run keeps its best weights by --val. Pass --val again."
        )
    return record, tensors


def _is_same(model: str, other: str) -> bool:
    """Whether two names mean one network. A user's class may have moved to another module."""
    first, second = ((plugin.is_own(name), plugin.short_name(name)) for name in (model, other))
    return first == second


def _fresh(request: Request) -> tuple[Record, dict[str, torch.Tensor]]:
    if (request.out / checkpoint.NAME).exists() and not request.force:
        raise InputError(
            f"{request.out}: it holds a run already. Pass --resume to go on, or --force to "
            "replace it."
        )
    _check_outputs(request)
    model, start = _named_model(request), None
    own = request.model if plugin.is_own(model) else None
    if request.weights:
        installed = request.weights == shipped.SHIPPED and not Path(request.weights).exists()
        start = files.load(
            shipped.verified_path(model if model and own is None else "anyview")
            if installed
            else Path(request.weights),
            own,
        )
        if own is None and model not in (None, start.header.model):
            raise InputError(
                f"{request.weights}: the weights are for {start.header.model}, not {model}."
            )
        model = model or start.header.model
    model = model or "anyview"
    adapting = start and request.config is None and "adapt" in config.named_configurations(model)
    configuration = config.load(model, request.config or ("adapt" if adapting else "compact"))
    if isinstance(own, torch.nn.Module) and configuration.network.model_fields_set:
        raise InputError(
            f"{request.config}: its network section is for a class, and {model} is built already. "
            "Pass the class, or leave the section out."
        )
    if start is not None:
        if request.config is None:
            configuration = replace(
                configuration, name=start.header.configuration, network=start.network.config
            )
        unset = set(start.network.INHERITED) - configuration.network.model_fields_set
        kept = {key: getattr(start.network.config, key) for key in unset}
        configuration = replace(configuration, network=configuration.network.changed(**kept))
        if own is None:  # a user's module is checked as it adopts the weights
            _check_fit(request, configuration, start)

    samples, scanner = wanted_scans(request, configuration)
    record = Record(
        model=configuration.model,
        configuration=configuration.name,
        network=configuration.network.model_dump(mode="json"),
        training=configuration.training.changed(samples=samples).model_dump(mode="json"),
        scanner=scanner,
        seed=request.seed,
        slices=0,
        command=_command.get() or _described(request),
        earlier_runs=start.header.runs if start else (),
        progress=Progress(),
        measured=bool(request.sinograms),
    )
    return record, start.network.stored.state_dict() if start else {}


def _check_fit(request: Request, configuration: config.Configuration, start: files.Weights) -> None:
    with torch.device("meta"):
        wanted = type(start.network)(configuration.network)
    shapes = [
        {name: t.shape for name, t in n.state_dict().items()} for n in (wanted, start.network)
    ]
    compared = {name for name in shapes[0] if not name.startswith(wanted.ADDED)}
    compared |= {
        name for name in shapes[1] if name in shapes[0] or not name.startswith(wanted.replaced)
    }
    if any(shapes[0].get(name) != shapes[1].get(name) for name in compared):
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
