"""`ctcli noise-sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from ctcli.cli import options, scores
from ctcli.cli.presentation import Presentation


def noise_sweep(
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA", help="The true images: DICOM, NIfTI, .npy, TIFF, `sample` or `phantom`."
        ),
    ],
    model: scores.Models = None,
    views: scores.Views = None,
    photons: Annotated[
        str, typer.Option(metavar="I1,I2", help="Doses, in photons a ray in the open beam.")
    ] = "1e5,5e5,1e6,5e6,1e7",
    electronic_noise: options.ElectronicNoise = 0.0,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Score against dose: .png, .pdf or .svg.",
            rich_help_panel=scores.FIGURES,
        ),
    ] = None,
    geometry: options.Geometry = "clinical",
    size: options.Size = None,
    protocol: scores.Protocols = None,
    lesions: scores.Lesions = False,
    estimate_noise: scores.EstimateNoise = False,
    weights: scores.Weights = None,
    quality: options.QualityOption = None,
    seed: options.Seed = 0,
    input_units: options.InputUnits = None,
    journal: scores.JournalFile = None,
    json: options.Json = False,
    csv: options.Csv = False,
    markdown: scores.Markdown = False,
    latex: scores.Latex = False,
    per_slice: scores.PerSlice = False,
    data_range: scores.DataRange = None,
    window: scores.ScoreWindow = None,
    report: scores.Report = None,
    figure: scores.FigureFile = None,
    slice_number: scores.Slice = None,
    zoom: scores.Zoom = None,
    show_window: scores.ShowWindow = None,
    force: options.Force = False,
    device: options.Device = options.DeviceName.auto,
    backend: options.Backend = options.BackendName.auto,
    threads: options.Threads = None,
) -> None:
    """Score every model at every dose, on the same seeded noise.

    Run it again to go on after a break.
    """
    presentation = Presentation(
        f"Dose sweep on {data}",
        json,
        csv,
        markdown,
        latex,
        per_slice,
        data_range,
        window,
        show_window,
        zoom,
        slice_number,
        report,
        figure,
        plot,
        force,
    )
    where = options.start(device, threads)
    scores.run_experiment(
        data,
        geometry,
        journal,
        presentation,
        input_units,
        conditions=scores.conditions(geometry, views, photons, electronic_noise, protocol),
        methods=scores.load_methods(model, weights, where, quality),
        device=where,
        size=size,
        seed=seed,
        lesions=lesions,
        estimate_noise=estimate_noise,
        backend=backend.value,
    )
