"""`ctcli evaluate`."""

from typing import Annotated

import typer

from ctcli.cli import options, scores
from ctcli.cli.console import tracked
from ctcli.cli.presentation import Presentation
from ctcli.errors import InputError


def evaluate(
    data: Annotated[
        str,
        typer.Argument(
            metavar="REFERENCE|DATA",
            help="The true images: DICOM, NIfTI, .npy, TIFF, `sample` or `phantom`.",
        ),
    ],
    images: Annotated[
        list[str] | None,
        typer.Argument(metavar="IMAGE", help="Finished images in HU, to score against REFERENCE."),
    ] = None,
    model: scores.Models = None,
    views: scores.Views = None,
    geometry: options.Geometry = "clinical",
    size: options.Size = None,
    photons: Annotated[
        str | None,
        typer.Option(
            metavar="I0", help="Photons a ray in the open beam, such as 1e5. Default: no noise."
        ),
    ] = None,
    electronic_noise: options.ElectronicNoise = 0.0,
    protocol: scores.Protocols = None,
    lesions: scores.Lesions = False,
    estimate_noise: scores.EstimateNoise = False,
    weights: scores.Weights = None,
    quality: options.QualityOption = None,
    seed: options.Seed = 0,
    input_units: options.InputUnits = None,
    series: options.Series = None,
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
    """Score finished images, or simulate, reconstruct and score for a paper's table."""
    if images and (model or views or photons or protocol or lesions or weights or size):
        raise InputError(
            "finished images are scored as they are. Pass either IMAGE arguments, or --model, "
            "--views and the like."
        )
    if series and not images:
        raise InputError("--series chooses a REFERENCE. A table is made from every series in DATA.")
    presentation = Presentation(
        f"Scores on {data}",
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
        None,
        force,
    )
    where = options.start(device, threads)
    if not images:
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
        return
    from ctcli.evaluation.comparison import compare
    from ctcli.evaluation.experiment import Pictures
    from ctcli.io.volumes import open_volume

    reference, finished = (
        open_volume(data, series, input_units),
        [open_volume(image, unit=input_units) for image in dict.fromkeys(images)],
    )
    pictures: list[Pictures] = []
    rows = compare(
        reference,
        finished,
        presentation.scoring,
        where,
        presentation.pictured(len(reference)),
        pictures,
    )
    presentation.show(
        tracked(rows, "scoring", len(reference) * len(finished)), pictures, f"reference: {data}"
    )
