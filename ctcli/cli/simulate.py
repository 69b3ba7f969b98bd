"""`ctcli simulate`."""

from typing import Annotated

import typer

from ctcli.cli import batch, console, options
from ctcli.cli.groups import typed_flags


def simulate(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT",
            help="Images in HU: DICOM (a file or folder), NIfTI, NRRD, MetaImage, MRC, HDF5, .npy, "
            "TIFF, a folder of PNG, `sample`, `phantom`, or - for stdin.",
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
        int | None,
        typer.Option(help="The number of views, or for the preset helical those in a turn."),
    ] = None,
    geometry: options.Geometry = "clinical",
    size: options.Size = None,
    photons: options.Photons = None,
    electronic_noise: options.ElectronicNoise = 0.0,
    kvp: options.Kvp = None,
    metal: options.Metal = 0,
    seed: options.Seed = 0,
    protocol: options.Protocol = options.ProtocolName.ideal,
    series: options.Series = None,
    input_units: options.InputUnits = None,
    force: options.Force = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only errors.")] = False,
    overrides: options.Scanner,
    many: batch.Batch,
    compute: options.Compute,
) -> None:
    """Project CT images into a sinogram, as a scanner with few views would measure it."""
    options.load_torch(compute.threads, quiet)
    from ctcli.cli import simulating

    with console.quiet(quiet):
        simulating.run(source, output, typed_flags(context), many)
