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
        _flag(help="The open beam: a file, a folder or a pattern. Default: the scan's own."),
    ] = None
    dark: Annotated[Path | None, _flag(help="The detector with no beam, in the same forms.")] = None
    projections: Annotated[
        bool, _flag("--projections", help="The stack is (views, rows, detectors).")
    ] = False
    raw: Annotated[
        str | None,
        _flag(metavar="TYPE:ROWSxCOLUMNS", help="Frames with no header, as in uint16:1024x1024."),
    ] = None
    rotate_frames: Annotated[
        int | None, _flag(metavar="90|180|270", help="Turn each projection anticlockwise.")
    ] = None
    flip_frames: Annotated[
        str | None, _flag(metavar="rows|columns", help="Then reverse its rows or its columns.")
    ] = None
    crop_rows: Annotated[
        str | None, _flag(metavar="A:B", help="Then keep only these rows of the detector.")
    ] = None
    crop_columns: Annotated[
        str | None, _flag(metavar="A:B", help="Keep only these columns of the detector.")
    ] = None
    drop_views: Annotated[
        str | None, _flag(metavar="17,40:44", help="Leave out these views, counted from 0.")
    ] = None
    invert: Annotated[bool, _flag("--invert", help="The frames are negatives.")] = False
    angles: Annotated[
        Path | None,
        _flag(metavar="FILE", help="A text, CSV or .tlt file with each view's angle in degrees."),
    ] = None
    center: Annotated[
        str | None,
        _flag(
            metavar="INDEX|auto",
            help="The rotation axis in elements from 0. auto also finds how the frames lie.",
        ),
    ] = None
    align: Annotated[
        bool,
        _flag("--align", help="Find each view's shifts from the data, for a stage that shakes."),
    ] = False
    remove_rings: Annotated[
        bool, _flag("--remove-rings", help="Level out the elements' gains.")
    ] = False
    by_slice: Annotated[
        bool,
        _flag("--by-slice", help="Solve a parallel beam's rows one at a time, not as a volume."),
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
