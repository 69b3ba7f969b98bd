"""`ctcli reconstruct`."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

import ctcli
from ctcli.base.errors import InputError
from ctcli.base.rows import Row, to_json
from ctcli.cli import batch, options
from ctcli.cli.groups import FlagGroup, typed_flags
from ctcli.cli.measured import PANEL, Measured

TUNING = "The model's settings"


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
            help=".npy, .npz, HDF5, NeXus, MATLAB, TIFF (a file or folder), a scanner's "
            ".xtekct, .log or .pca, or - for stdin.",
        ),
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT",
            help=".npy, .nii, .nii.gz, .tif, .png, .dcm, a name ending in / for a DICOM series, "
            "or - for stdout. With {name} in it, SINOGRAM is a folder of scans.",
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
            help="How PNG and DICOM are shown, in the output's units; or soft, liver, brain, "
            "lung, bone.",
        ),
    ] = None,
    dtype: Annotated[
        str | None,
        typer.Option(
            metavar="uint8|uint16", help="Store --window's range as integers. Default: float32."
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
        typer.Option(min=1, metavar="N", help="Keep N evenly spread views.", rich_help_panel=PANEL),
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
            help="Solve a cone beam in slabs that fit in this. Default: most of what is free.",
            rich_help_panel=options.COMPUTE,
        ),
    ] = None,
    scanner: options.Scanner,
    many: batch.Batch,
    compute: options.Compute,
) -> None:
    """Reconstruct images from a sinogram. The output's name picks its format."""
    from ctcli.flags.solving import Reconstructing, Solving, without_negations

    typed = without_negations(typed_flags(context))
    Solving.of(typed)  # a mistake shows before PyTorch is loaded
    options.load_torch(compute.threads)
    from ctcli.api.solving import method_of
    from ctcli.base import runtime
    from ctcli.io import folders, images, provenance, scans
    from ctcli.reconstruction.settings_files import SettingsFile

    saved = SettingsFile.read(settings)
    given = saved.under(typed, Path(source))
    flags = Reconstructing.of(given)
    if flags.as_json and output == "-":
        raise InputError("--json and the output - both write to stdout. Name an output file.")
    if batch.NAME in output and flags.save_settings and batch.NAME not in str(flags.save_settings):
        raise InputError(
            f"--save-settings writes a file for each scan. Put {batch.NAME} in its name."
        )
    images.Destination(output, like=flags.like)
    runtime.configure(flags.threads)
    device = runtime.choose_device(flags.device)
    method = method_of(flags, device)  # once, for all scans
    shared = {key: value for key, value in given.items() if key in Solving.model_fields}
    shared |= {"model": method, "weights": None, "device": device}
    rows: list[Row] = []

    def work(source: str, output: str) -> None:
        began, name = time.perf_counter(), "stdin" if source == "-" else folders.stem(Path(source))
        own: Row = {
            key: str(given[key]).replace(batch.NAME, name)
            for key in ("like", "save_settings")
            if key in given
        }
        result = ctcli.solve(source, output=output, **shared | own)
        saved.compare(result.record, typed)
        rows.append(_row(result, source, output, time.perf_counter() - began))

    def is_scan(entry: Path) -> bool:
        fields = [*(flags.flat or ()), *(flags.dark or ())]
        return scans.could_be_scan(entry) and bool(folders.without([entry], fields))

    made_with = {"--model": method.name, "--units": flags.units}
    many = batch.Batch(flags.shard, flags.skip_existing)
    try:
        many.each(source, output, is_scan, work, made_with, provenance.of_images, not flags.as_json)
    except typer.Exit:  # some scans of a batch failed, and the others still have their rows
        if flags.as_json:
            print(to_json(rows))
        raise
    if flags.as_json:
        print(to_json(rows))


def _row(result: "ctcli.Result", source: str, output: str, seconds: float) -> Row:
    """A scan's row of `--json`. Keys that came later stand after those of the first release."""
    found = ctcli.Geometry(**result.record["geometry"])
    return {
        "output": output,
        "model": result.record["model"],
        "verdict": result.verdict,
        "causes": ",".join(result.causes),
        "repaired": ",".join(result.repaired),
        "misfit": result.misfit,
        "center": found.center,
        "input": source,
        "seconds": round(seconds, 3),
        "version": ctcli.__version__,
        "tilt": found.detector_tilt,
        "suspected": ",".join(result.suspected),
        "unchecked": ",".join(result.unchecked),
    }
