"""The flags that say how to read a measured scan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from ctcli.cli.groups import FlagGroup
from ctcli.flags.orders import FLAWS

PANEL = "Measured scans"


def _flag(*names: str, **settings: Any) -> Any:
    return typer.Option(*names, **settings, rich_help_panel=PANEL)


@dataclass(frozen=True)
class Measured(FlagGroup):
    """Flags that `reconstruct` and `evaluate` share for a measured scan."""

    dataset: Annotated[
        str | None,
        _flag(metavar="NAME", help="Which array of a .mat, .npz or HDF5 file is the scan."),
    ] = None
    counts: Annotated[
        bool | None,
        _flag("--counts/--no-counts", help="The input holds intensities, or surely does not."),
    ] = None
    flat: Annotated[
        Path | None,
        _flag(help="The open beam, TIFF or .npy. Default: the file's, or the detector's edges."),
    ] = None
    dark: Annotated[Path | None, _flag(help="The detector with no beam, TIFF or .npy.")] = None
    projections: Annotated[
        bool, _flag("--projections", help="The stack is (views, rows, detectors).")
    ] = False
    center: Annotated[
        str | None,
        _flag(metavar="INDEX|auto", help="The rotation axis, in detector elements from 0."),
    ] = None
    remove_rings: Annotated[
        bool, _flag("--remove-rings", help="Level out the elements' gains.")
    ] = False
    repair: Annotated[
        str | None,
        _flag(
            metavar="auto|none|LIST",
            help=f"auto repairs what the data prove. A list from {','.join(FLAWS)} also repairs "
            "those on your word. Default: auto.",
        ),
    ] = None
    no_repair: Annotated[
        bool,
        _flag("--no-repair", help="Take the data as they are. The same as --repair none."),
    ] = False
    bin: Annotated[
        int | None,
        _flag(
            min=1,
            metavar="N",
            help="Average N detector columns, and on a cone beam N rows too. Default: to suit "
            "the pixels.",
        ),
    ] = None
    slices: Annotated[
        str | None, _flag(metavar="A:B", help="Only these slices, counted from 0, with B left out.")
    ] = None
