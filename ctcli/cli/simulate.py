"""`ctcli simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import ctcli
from ctcli.cli import batch, options
from ctcli.cli.groups import typed_flags


def simulate(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT",
            help="Images in HU: DICOM (a file or folder), NIfTI, .npy, TIFF, `sample`, "
            "`phantom`, or - for stdin.",
        ),
    ],
    output: Annotated[
        str | None,
        typer.Argument(
            metavar="OUTPUT",
            help="A .npy, a .png to look at, or - for stdout. Default: <input name>-<views>v.npy. "
            "With {name} in it, INPUT is a folder of inputs.",
        ),
    ] = None,
    *,
    views: Annotated[
        int | None, typer.Option(help="The number of views. Default: the geometry's.")
    ] = None,
    geometry: options.Geometry = "clinical",
    size: options.Size = None,
    photons: options.Photons = None,
    electronic_noise: options.ElectronicNoise = 0.0,
    seed: options.Seed = 0,
    protocol: options.Protocol = options.ProtocolName.ideal,
    series: options.Series = None,
    input_units: options.InputUnits = None,
    force: options.Force = False,
    overrides: options.Scanner,
    many: batch.Batch,
    compute: options.Compute,
) -> None:
    """Project CT images into a sinogram, as a scanner with few views would measure it."""
    options.load_torch(compute.threads)
    from ctcli.api.simulating import scanner_of
    from ctcli.flags.simulating import Simulating
    from ctcli.imaging.noise import noise_from
    from ctcli.io import folders, provenance, sinograms, volumes

    flags = {key: v for key, v in typed_flags(context).items() if key in Simulating.model_fields}
    scanner, noise = scanner_of(Simulating.of(flags)), noise_from(photons, electronic_noise)

    def work(source: str, output: str) -> None:
        if many.skip_existing:
            sinograms.discard_orphan(Path(output))
        ctcli.simulate(source, output=output, **flags)

    name = "stdin" if source == "-" else folders.stem(Path(source))
    output = output or f"{name}-{scanner.views}v.npy"
    made_with = provenance.of_simulation(scanner.views, noise.photons)
    many.each(source, output, volumes.could_be_volume, work, made_with, provenance.of_sinogram)
