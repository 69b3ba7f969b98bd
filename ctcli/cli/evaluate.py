"""`ctcli evaluate`."""

from typing import Annotated

import typer

from ctcli.base.errors import InputError
from ctcli.cli import options, scores
from ctcli.cli.console import tracked
from ctcli.cli.holdout import score_scan
from ctcli.cli.measured import PANEL, Measured
from ctcli.cli.presentation import Presentation


def evaluate(
    data: Annotated[
        str,
        typer.Argument(
            metavar="REFERENCE|DATA|SCAN",
            help="The true images: DICOM, NIfTI, .npy, TIFF, `sample` or `phantom`. With "
            "--take-views, a measured scan.",
        ),
    ],
    images: Annotated[
        list[str] | None,
        typer.Argument(metavar="IMAGE", help="Finished images in HU, to score against REFERENCE."),
    ] = None,
    *,
    trials: scores.Trials,
    photons: Annotated[
        str | None,
        typer.Option(
            metavar="I0", help="Photons a ray in the open beam, such as 1e5. Default: no noise."
        ),
    ] = None,
    series: options.Series = None,
    sinograms: options.Sinograms = None,
    take_views: Annotated[
        str | None,
        typer.Option(
            metavar="N1,N2",
            help="Reconstruct a dense measured scan from so many views, and score on the others.",
            rich_help_panel=PANEL,
        ),
    ] = None,
    measured: Measured,
    scanner: options.Scanner,
    presentation: Presentation,
    compute: options.Compute,
) -> None:
    """Score finished images, or models on simulated scans, or models on a measured scan."""
    if take_views:
        if images or series or sinograms:
            raise InputError(
                "--take-views scores one measured scan. Leave out IMAGE, --series and --sinograms."
            )
        score_scan(data, take_views, photons, trials, measured, scanner, presentation, compute)
    elif measured != Measured() or scanner != options.Scanner():
        raise InputError(
            "the flags for measured scans and for the scanner need --take-views. To simulate "
            "another scanner, pass its file as --geometry."
        )
    elif images:
        simulated = trials.model, trials.views, trials.protocol, trials.weights, sinograms
        if photons or trials.lesions or presentation.plot or any(simulated):
            raise InputError(
                "finished images are scored as they are. Pass either IMAGE arguments, or --model, "
                "--views and the like."
            )
        _score_images(data, images, series, trials.input_units, trials.size, presentation, compute)
    elif series:
        raise InputError("--series chooses a REFERENCE. A table is made from every series in DATA.")
    else:
        scores.run_experiment(
            f"Scores on {data}", data, photons, trials, presentation, compute, sinograms
        )


def _score_images(
    data: str,
    images: list[str],
    series: str | None,
    unit: str | None,
    size: int | None,
    presentation: Presentation,
    compute: options.Compute,
) -> None:
    device = compute.start()
    from ctcli.evaluation.comparison import compare, shrunk
    from ctcli.evaluation.pictures import Pictures
    from ctcli.io.volumes import open_volume

    reference = open_volume(data, series, unit)
    finished = [open_volume(image, unit=unit) for image in dict.fromkeys(images)]
    if size:
        reference = shrunk(reference, size, len(finished[0]))
    pictures: list[Pictures] = []
    pictured = presentation.pictured(len(reference))
    rows = compare(reference, finished, presentation.scoring, device, pictured, pictures)
    rows = tracked(rows, "scoring", len(reference) * len(finished))
    presentation.show(f"Scores on {data}", rows, pictures, f"reference: {data}")
