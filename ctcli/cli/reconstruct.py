"""`ctcli reconstruct`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from ctcli.cli import batch, options
from ctcli.cli.groups import FlagGroup, typed_flags
from ctcli.cli.measured import PANEL, Measured

TUNING = "The model's settings"
LARGE = "Large scans"


@dataclass(frozen=True)
class Tuning(FlagGroup):
    """Flags that are passed on to the model."""

    quality: options.QualityOption = None
    filter: Annotated[
        str | None,
        typer.Option(
            help="FBP: ramp, shepp-logan, cosine, hamming or hann.", rich_help_panel=TUNING
        ),
    ] = None
    iterations: Annotated[
        int | None,
        typer.Option(help="Iterative methods: how many iterations.", rich_help_panel=TUNING),
    ] = None
    strength: Annotated[
        float | None,
        typer.Option(help="TV methods: a factor on the automatic weight.", rich_help_panel=TUNING),
    ] = None


def reconstruct(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(
            metavar="SINOGRAM",
            help=".npy, .npz, HDF5, NeXus, MATLAB, TIFF, MRC, NIfTI, NRRD, MetaImage, DICOM, a "
            "folder with a frame a file (PNG and raw too), a scanner's .xtekct, .log, .pca or "
            ".txrm, or - for stdin.",
        ),
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT",
            help=".npy, .nii, .nii.gz, .nrrd, .mha, .mhd, .mrc, .h5, .vgi, .tif, .png, .dcm, "
            "out/{slice}.tif for a TIFF a slice, a name ending in / for a DICOM series, or - for "
            "stdout. With {name} in it, SINOGRAM is a folder of scans. Every flag that takes a "
            "path takes {name} too.",
        ),
    ],
    *,
    model: Annotated[
        str | None,
        typer.Option(
            help="A name from `ctcli models`, module:function or module:Class. Default: that "
            "of --weights, or anyview."
        ),
    ] = None,
    geometry: Annotated[
        str | None,
        typer.Option(help="A preset or a YAML file. Default: what the sinogram's JSON says."),
    ] = None,
    weights: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Weights from `ctcli train`.")
    ] = None,
    like: Annotated[
        str | None,
        typer.Option(
            metavar="DICOM",
            help="File DICOM output with this series' patient, study and frame of reference.",
        ),
    ] = None,
    series: options.Series = None,
    units: Annotated[
        options.Units, typer.Option(case_sensitive=False, help="hu, or mu for attenuation per mm.")
    ] = options.Units.hu,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="How PNG and DICOM are shown, and what --dtype stores, in the output's units; "
            "or soft, liver, brain, lung, bone.",
        ),
    ] = None,
    dtype: Annotated[
        str | None,
        typer.Option(
            metavar="uint8|uint16",
            help="Store --window's range, or else the image's, as integers. Default: float32.",
        ),
    ] = None,
    uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Also write each voxel's expected error. That takes two or three times as long.",
        ),
    ] = None,
    photons: Annotated[
        float | None,
        typer.Option(
            metavar="I0", help="Photons a ray in the open beam. Default: the JSON's, or estimated."
        ),
    ] = None,
    electronic_noise: options.ElectronicNoise = 0.0,
    size: options.Size = None,
    force: options.Force = False,
    json: Annotated[
        bool,
        typer.Option("--json", help="Print each scan's verdict as a row of JSON, not its path."),
    ] = False,
    jsonl: Annotated[
        bool,
        typer.Option(
            "--jsonl",
            help="Print a line of JSON for every input, as soon as it is done, skipped or failed.",
            rich_help_panel=batch.PANEL,
        ),
    ] = False,
    fail_on: Annotated[
        str | None,
        typer.Option(
            metavar="doubtful|bad",
            help="Exit with status 3 after such a verdict or a worse. The image is still written.",
            rich_help_panel=batch.PANEL,
        ),
    ] = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Print only errors, and verdicts that are not good.")
    ] = False,
    settings: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Take flags from a YAML file, or repeat a saved run. The command line wins.",
        ),
    ] = None,
    save_settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the record of this run as YAML.")
    ] = None,
    tuning: Tuning,
    measured: Measured,
    take_views: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Keep N evenly spread views; on a helix, N a turn.",
            rich_help_panel=PANEL,
        ),
    ] = None,
    views: Annotated[
        int | None,
        typer.Option(
            help="The number of views that the scan has.", rich_help_panel=options.SCANNER
        ),
    ] = None,
    memory: Annotated[
        float | None,
        typer.Option(
            metavar="GB",
            min=0.1,
            help="The most memory that the job may take. Default: most of what is free.",
            rich_help_panel=LARGE,
        ),
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run",
            help="Say the memory, the disk and the time that the job would take, and stop.",
            rich_help_panel=LARGE,
        ),
    ] = False,
    preview: Annotated[
        bool,
        typer.Option(
            "--preview", help="Take a quick look at low resolution.", rich_help_panel=LARGE
        ),
    ] = False,
    region: Annotated[
        str | None,
        typer.Option(
            metavar="A:B,C:D",
            help="Only these rows and columns of the result, counted as --slices counts slices.",
            rich_help_panel=LARGE,
        ),
    ] = None,
    scanner: options.Scanner,
    many: batch.Batch,
    compute: options.Compute,
) -> None:
    """Reconstruct images from a sinogram. The output's name picks its format."""
    from ctcli.flags.solving import Reconstructing, without_negations
    from ctcli.io import naming

    typed = without_negations(typed_flags(context))
    Reconstructing.of(naming.fixed(typed))  # a mistake shows before PyTorch is loaded
    options.load_torch(compute.threads, quiet)
    from ctcli.cli import reconstructing

    reconstructing.run(source, output, typed)
