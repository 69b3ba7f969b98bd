"""`ctcli evaluate`."""

from typing import Annotated

import typer

from ctcli.base.errors import InputError
from ctcli.cli import options, scores
from ctcli.cli.console import tracked
from ctcli.cli.presentation import Presentation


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
    *,
    trials: scores.Trials,
    photons: Annotated[
        str | None,
        typer.Option(
            metavar="I0", help="Photons a ray in the open beam, such as 1e5. Default: no noise."
        ),
    ] = None,
    series: options.Series = None,
    presentation: Presentation,
    compute: options.Compute,
) -> None:
    """Score finished images, or simulate, reconstruct and score for a paper's table."""
    if images:
        simulated = trials.model, trials.views, trials.protocol, trials.weights, trials.size
        if photons or trials.lesions or presentation.plot or any(simulated):
            raise InputError(
                "finished images are scored as they are. Pass either IMAGE arguments, or --model, "
                "--views and the like."
            )
        _score_images(data, images, series, trials.input_units, presentation, compute)
    elif series:
        raise InputError("--series chooses a REFERENCE. A table is made from every series in DATA.")
    else:
        scores.run_experiment(f"Scores on {data}", data, photons, trials, presentation, compute)


def _score_images(
    data: str,
    images: list[str],
    series: str | None,
    unit: str | None,
    presentation: Presentation,
    compute: options.Compute,
) -> None:
    device = compute.start()
    from ctcli.evaluation.comparison import compare
    from ctcli.evaluation.experiment import Pictures
    from ctcli.io.volumes import open_volume

    reference = open_volume(data, series, unit)
    finished = [open_volume(image, unit=unit) for image in dict.fromkeys(images)]
    pictures: list[Pictures] = []
    pictured = presentation.pictured(len(reference))
    rows = compare(reference, finished, presentation.scoring, device, pictured, pictures)
    rows = tracked(rows, "scoring", len(reference) * len(finished))
    presentation.show(f"Scores on {data}", rows, pictures, f"reference: {data}")
