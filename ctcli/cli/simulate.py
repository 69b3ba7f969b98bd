"""`ctcli simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ctcli.cli import batch, options
from ctcli.cli.console import tracked
from ctcli.errors import warn


def simulate(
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
            help="A .npy, or - for stdout. Default: <input name>-<views>v.npy. With {name} in "
            "it, INPUT is a folder of inputs.",
        ),
    ] = None,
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
    """Project CT images into a sinogram, as a scanner with few views would measure it."""
    where = options.start(device, threads)
    from ctcli import checks, simulation
    from ctcli.geometry import Geometry
    from ctcli.io import folders, sinograms, stream, volumes
    from ctcli.noise import noise_from

    noise = noise_from(photons, electronic_noise)
    scanner = Geometry.load(
        geometry,
        views=views,
        arc=arc,
        start_angle=start_angle,
        pixel_size=pixel_size,
        image_size=1 if pixel_size else None,  # the grid comes from each input
        detector_count=detector_count,
        detector_spacing=detector_spacing,
        detector_offset=detector_offset,
    )
    if message := checks.radians(scanner):
        warn(message)

    def work(source: str, output: str) -> None:
        if output == "-":
            stream.check_output(sys.stdout.buffer)
        else:
            targets = sinograms.targets(Path(output), force, skip_existing)
        volume = volumes.open_volume(source, series, input_units)
        fitted = simulation.geometry_for(volume, scanner, size, pixel_size)
        scan = simulation.simulate(
            volume, fitted, noise, seed, protocol.value, where, backend.value
        )
        slices = tracked(scan, f"projecting {scan.name}", scan.slices)
        if output == "-":
            stream.send(
                sys.stdout.buffer,
                "sinograms",
                sinograms.describe(scan),
                (scan.slices, *fitted.sinogram_shape),
                slices,
            )
        else:
            sinograms.write(targets, scan, slices)

    name = "stdin" if source == "-" else folders.stem(Path(source))
    batch.each(
        source,
        output or f"{name}-{scanner.views}v.npy",
        shard,
        skip_existing,
        volumes.could_be_volume,
        work,
    )
