"""`ctcli train`."""

import math
import shlex
import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from ctcli.base.errors import InputError
from ctcli.cli import options, signals
from ctcli.cli.console import progress_bar, say


def train(
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA",
            help="Images: a folder of DICOM, NIfTI, TIFF or .npy, one file, or `sample`.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The run's folder: weights, checkpoint and curve.")
    ],
    *,
    model: Annotated[
        str | None, typer.Option(help="The network. Default: that of --weights, or anyview.")
    ] = None,
    val: Annotated[
        str | None,
        typer.Option(
            metavar="DATA", help="Other images. The weights that score best on them are kept."
        ),
    ] = None,
    config: Annotated[
        str | None,
        typer.Option(
            metavar="paper|compact|FILE",
            help="Size and training settings. Default: compact, or adapt to go on from anyview.",
        ),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Start from these weights; `shipped` names the installed ones."
        ),
    ] = None,
    minutes: Annotated[
        float | None,
        typer.Option(
            help="Stop after this many minutes. Default: 60, or the rest of the schedule."
        ),
    ] = None,
    total_minutes: Annotated[
        float | None, typer.Option(help="The whole schedule's minutes, for a run in several parts.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=1, help="The whole schedule's steps. Such a run repeats exactly."),
    ] = None,
    epochs: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="The whole schedule's passes over the data. --config paper has its own.",
        ),
    ] = None,
    workers: Annotated[
        int,
        typer.Option(
            min=0, max=256, help="Processes that prepare samples while the network trains."
        ),
    ] = 0,
    sinograms: options.Sinograms = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in --out, with its own settings.")
    ] = False,
    geometry: Annotated[
        str | None, typer.Option(help="Train for this one scanner, a preset or a YAML file.")
    ] = None,
    views: Annotated[
        str | None, typer.Option(metavar="N[,M]", help="Train for N views, or for N to M.")
    ] = None,
    seed: options.Seed = 0,
    input_units: options.InputUnits = None,
    force: options.Force = False,
    compute: options.Compute,
) -> None:
    """Train a network on your images. Scans are simulated from them as it goes."""
    for flag, value in (("--minutes", minutes), ("--total-minutes", total_minutes)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: expected a time above 0.")
    if epochs and (steps or total_minutes):
        raise InputError(
            "--epochs, --steps and --total-minutes each give the run's length. Pass one."
        )
    from ctcli.flags.scoring import Trials

    counts = Trials.of({"views": views}).views
    where = compute.start()
    from ctcli.io import atomic
    from ctcli.training import checkpoint, loop, processes, runs

    request = runs.Request(
        data=data,
        out=out,
        model=model,
        val=val,
        config=config,
        weights=weights,
        geometry=geometry,
        views=(min(counts), max(counts)) if counts else None,
        minutes=minutes,
        total_minutes=total_minutes,
        steps=steps,
        epochs=epochs,
        sinograms=sinograms,
        seed=seed,
        input_units=input_units,
        resume=resume,
        force=force,
        backend=compute.backend.value,
        # Weights get shared, and a path can name a patient or a user.
        command=shlex.join(["ctcli", *(Path(word).name or word for word in sys.argv[1:])]),
    )
    with (
        processes.process_group(where) as group,
        atomic.exclusive(out) if group.is_main else nullcontext(),
    ):
        trainer = runs.prepare(request, group)
        progress = trainer.record.progress
        if progress.fraction >= 1 and group.is_main:
            say(f"{out}: this run has finished its schedule. Pass --minutes to train it further.")
        received: list[int] = []

        def stop(number: int) -> None:
            if received and number == signal.SIGINT:
                raise KeyboardInterrupt
            received.append(number)
            trainer.stop_requested = True

        def report(point: checkpoint.Point) -> None:
            loss = "" if point.loss is None else f", loss {point.loss:.4g}"
            score = "" if point.val_psnr is None else f", validation {point.val_psnr:.2f} dB"
            if group.is_main:
                say(f"step {point.step}, {point.minutes:.1f} min{loss}{score}")

        with (
            signals.handled(stop, signal.SIGINT),
            trainer.with_workers(workers),
            progress_bar(f"training {trainer.record.model}", 1) as update,
        ):
            trainer.run(60 * (minutes or math.inf), lambda: update(progress.fraction), report)
    if received:
        say(f"Stopped at step {progress.step}. Go on with --resume.")
        raise typer.Exit(128 + received[0])
    if group.is_main:
        for name in (loop.WEIGHTS_NAME, checkpoint.NAME, loop.CURVE_NAME):
            print(out / name)
