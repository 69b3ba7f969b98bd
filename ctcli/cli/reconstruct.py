"""`ctcli reconstruct`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ctcli import windows
from ctcli.cli import batch, options
from ctcli.cli.console import progress_bar, say
from ctcli.cli.options import Units
from ctcli.errors import InputError

MEASURED, TUNING = "Measured scans", "The model's settings"


def reconstruct(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SINOGRAM",
            help=".npy, .npz, HDF5, MATLAB, TIFF (a file or folder), or - for stdin.",
        ),
    ],
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT",
            help=".npy, .nii, .nii.gz, .tif, .png, .dcm, a name ending in / for a DICOM series, "
            "or - for stdout. "
            "With {name} in it, SINOGRAM is a folder of scans.",
        ),
    ],
    model: Annotated[
        str | None, typer.Option(help="See `ctcli models`. Default: that of --weights, or anyview.")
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
        Units, typer.Option(case_sensitive=False, help="hu, or mu for attenuation per mm.")
    ] = Units.hu,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH",
            help="How PNG and DICOM are shown, in the output's units; or soft, liver, brain, "
            "lung, bone.",
        ),
    ] = None,
    photons: Annotated[
        float | None,
        typer.Option(
            metavar="I0", help="Photons a ray in the open beam. Default: the JSON's, or estimated."
        ),
    ] = None,
    electronic_noise: options.ElectronicNoise = 0.0,
    force: options.Force = False,
    quality: options.QualityOption = None,
    filter: Annotated[
        str | None,
        typer.Option(
            help="FBP: ramp, shepp-logan, cosine, hamming or hann.", rich_help_panel=TUNING
        ),
    ] = None,
    iterations: Annotated[
        int | None,
        typer.Option(help="Iterative methods: how many iterations.", rich_help_panel=TUNING),
    ] = None,
    strength: Annotated[
        float | None,
        typer.Option(help="TV methods: a factor on the automatic weight.", rich_help_panel=TUNING),
    ] = None,
    counts: Annotated[
        bool | None,
        typer.Option(
            "--counts/--no-counts",
            help="The input holds intensities, or surely does not.",
            rich_help_panel=MEASURED,
        ),
    ] = None,
    flat: Annotated[
        Path | None,
        typer.Option(
            help="The open beam, TIFF or .npy. Default: the file's, or the detector's edges.",
            rich_help_panel=MEASURED,
        ),
    ] = None,
    dark: Annotated[
        Path | None,
        typer.Option(help="The detector with no beam, TIFF or .npy.", rich_help_panel=MEASURED),
    ] = None,
    projections: Annotated[
        bool,
        typer.Option(
            "--projections", help="The stack is (views, rows, detectors).", rich_help_panel=MEASURED
        ),
    ] = False,
    center: Annotated[
        str | None,
        typer.Option(
            metavar="INDEX|auto",
            help="The rotation axis, in detector elements from 0.",
            rich_help_panel=MEASURED,
        ),
    ] = None,
    remove_rings: Annotated[
        bool,
        typer.Option(
            "--remove-rings", help="Level out the elements' gains.", rich_help_panel=MEASURED
        ),
    ] = False,
    take_views: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Keep N evenly spread views.", rich_help_panel=MEASURED
        ),
    ] = None,
    dataset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Which array of a .mat, .npz or HDF5 file is the scan.",
            rich_help_panel=MEASURED,
        ),
    ] = None,
    size: options.Size = None,
    views: Annotated[
        int | None,
        typer.Option(
            help="The number of views that the scan has.", rich_help_panel=options.SCANNER
        ),
    ] = None,
    arc: options.Arc = None,
    start_angle: options.StartAngle = None,
    pixel_size: options.PixelSize = None,
    detector_count: options.DetectorCount = None,
    detector_spacing: options.DetectorSpacing = None,
    detector_offset: options.DetectorOffset = None,
    shard: options.Shard = None,
    skip_existing: options.SkipExisting = False,
    device: options.Device = options.DeviceName.auto,
    backend: options.Backend = options.BackendName.auto,
    threads: options.Threads = None,
) -> None:
    """Reconstruct images from a sinogram. The output's name picks its format."""
    shown, axis = windows.parse(window) if window else None, _center(center, detector_offset)
    where = options.start(device, threads)
    from ctcli.io import images, scans
    from ctcli.measured.loading import Preparation, load_scan
    from ctcli.models import registry
    from ctcli.noise import noise_from
    from ctcli.reconstruction import Reconstruction
    from ctcli.scan import grid
    from ctcli.units import to_hu
    from ctcli.volume import Placement

    if images.format_of(output) not in ("dicom", "series") and like:
        raise InputError(f"{output}: --like applies to DICOM output. End the name in .dcm or /.")
    noise = (
        noise_from(photons, electronic_noise) if photons is not None or electronic_noise else None
    )
    method = registry.load(
        model,
        where,
        weights,
        quality=quality and quality.value,
        filter=filter,
        iterations=iterations,
        strength=strength,
    )
    flags = {
        "views": views,
        "arc": arc,
        "start_angle": start_angle,
        "image_size": size,
        "pixel_size": pixel_size,
        "detector_count": detector_count,
        "detector_spacing": detector_spacing,
        "detector_offset": detector_offset,
    }
    how = Preparation(
        geometry, flags, counts, flat, dark, projections, remove_rings, axis, take_views, dataset
    )

    def work(source: str, output: str) -> None:
        images.check_output(output, force)
        scan = load_scan(source, how)
        scan = replace(scan, noise=noise or scan.noise)
        if axis == "auto":
            say(f"{scan.name}: the rotation axis is at detector index {scan.geometry.center:.2f}.")
        patient, placement = None, scan.placement
        if like:
            from ctcli.io.dicom.like import read_like
            from ctcli.io.folders import stem

            patient, placement = read_like(
                like.replace(batch.NAME, stem(Path(source))), series, scan
            )
        layout = images.Layout(
            shape=(scan.slices, *scan.geometry.image_size),
            pixel_size=scan.geometry.pixel_size,
            placement=placement or Placement.centred(scan.slices, grid(scan.geometry)),
            model=method.name,
            views=scan.geometry.views,
            units=units.value,
            window=shown,
            like=patient,
        )
        run = Reconstruction(scan, method, where, backend.value)
        with progress_bar(f"{method.name} on {scan.name}", scan.slices) as run.on_progress:
            images.write(output, layout, map(to_hu, run) if units is Units.hu else run, force)
        say(f"{scan.name}: {run.monitor}.")
        run.warn_of_misfit()

    batch.each(source, output, shard, skip_existing, scans.could_be_scan, work)


def _center(text: str | None, offset: float | None) -> float | str | None:
    if text is not None and offset is not None:
        raise InputError("--center and --detector-offset say the same thing. Pass one.")
    if text is None or text.lower() == "auto":
        return text and "auto"
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--center {text}: expected a detector index such as 319.5, or auto."
        ) from None
