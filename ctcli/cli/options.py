"""Flags that several commands share. Nothing here may import more than typer."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ctcli.base import progress, startup
from ctcli.cli import console
from ctcli.cli.groups import FlagGroup


class DeviceName(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    mps = "mps"


class BackendName(StrEnum):
    auto = "auto"
    numba = "numba"
    triton = "triton"
    torch = "torch"
    torch_radon = "torch-radon"


class ProtocolName(StrEnum):
    ideal = "ideal"
    realistic = "realistic"


class Units(StrEnum):
    hu = "hu"
    mu = "mu"


class Quality(StrEnum):
    fast = "fast"
    default = "default"
    best = "best"


SCANNER, COMPUTE = "Scanner (these override --geometry)", "Computing"

Threads = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=1024,
        help="CPU threads. Default: the cores that the job was given.",
        rich_help_panel=COMPUTE,
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing output.")]
Seed = Annotated[
    int, typer.Option(min=0, max=2**31 - 1, help="The same seed gives the same random numbers.")
]
Series = Annotated[
    str | None,
    typer.Option(help="Which DICOM series, where there are several: its row or its UID."),
]
InputUnits = Annotated[
    str | None,
    typer.Option(
        metavar="hu|mu|hu+N",
        help="What images hold whose file does not say: hu, mu for attenuation per mm, or HU "
        "with an offset, as in hu+1024.",
    ),
]
Sinograms = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH", help="Use these scans of the images, in --geometry, and simulate nothing."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON array of rows.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print the rows as CSV.")]
Photons = Annotated[
    float | None,
    typer.Option(
        metavar="I0", help="Photons a ray in the open beam, such as 1e5. Default: no noise."
    ),
]
ElectronicNoise = Annotated[
    float, typer.Option(metavar="VAR", help="Variance of the electronic noise, in counts squared.")
]

Kvp = Annotated[
    float | None,
    typer.Option(metavar="KV", help="Simulate a tube of this peak voltage. Default: one energy."),
]
Metal = Annotated[int, typer.Option(metavar="N", help="Put N titanium implants into each image.")]

Geometry = Annotated[
    str, typer.Option(help="The scanner: a preset (`ctcli presets`) or a YAML file.")
]
QualityOption = Annotated[
    Quality | None,
    typer.Option("--quality", case_sensitive=False, help="anyview: time against quality."),
]
Size = Annotated[
    int | None, typer.Option(min=1, help="The image's longer side in pixels, over the same field.")
]
Protocol = Annotated[
    ProtocolName,
    typer.Option(
        case_sensitive=False,
        help="ideal: the projector that reconstructs. realistic: a finer grid and three rays an "
        "element.",
    ),
]


@dataclass(frozen=True)
class Scanner(FlagGroup):
    """Flags that override the geometry's keys of the same names."""

    arc: Annotated[
        float | None,
        typer.Option(
            help="Rotation in degrees, end point left out. It replaces listed angles.",
            rich_help_panel=SCANNER,
        ),
    ] = None
    start_angle: Annotated[
        float | None,
        typer.Option(
            help="The first view's angle, in degrees. Listed angles shift with it.",
            rich_help_panel=SCANNER,
        ),
    ] = None
    pixel_size: Annotated[
        float | None, typer.Option(help="The image's pixel size, in mm.", rich_help_panel=SCANNER)
    ] = None
    detector_count: Annotated[
        int | None, typer.Option(help="The number of detector elements.", rich_help_panel=SCANNER)
    ] = None
    detector_spacing: Annotated[
        float | None,
        typer.Option(help="Element spacing at the detector, in mm.", rich_help_panel=SCANNER),
    ] = None
    detector_offset: Annotated[
        float | None,
        typer.Option(
            help="The rotation axis from the detector's middle, in elements.",
            rich_help_panel=SCANNER,
        ),
    ] = None


@dataclass(frozen=True)
class Compute(FlagGroup):
    """Flags that say where and how the work runs."""

    device: Annotated[
        DeviceName,
        typer.Option(case_sensitive=False, help="Where to compute.", rich_help_panel=COMPUTE),
    ] = DeviceName.auto
    backend: Annotated[
        BackendName,
        typer.Option(
            case_sensitive=False, help="The projector's implementation.", rich_help_panel=COMPUTE
        ),
    ] = BackendName.auto
    threads: Threads = None


def load_torch(threads: int | None, quiet: bool = False) -> None:
    """Load torch and set up this process."""
    with console.status("" if quiet else "Loading PyTorch..."), startup.importing():
        from ctcli.base import runtime

    progress.on_compile(console.say_compiling)
    runtime.configure(threads)
