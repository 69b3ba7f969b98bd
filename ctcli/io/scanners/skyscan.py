"""Bruker Skyscan's .log."""

import re
from dataclasses import replace

from ctcli.io.folders import suffix
from ctcli.io.scanners import orbit
from ctcli.io.scanners.description import ScannerDescription, Sections

_PART = re.compile(r"(.*)~(\d\d)(_?)")  # the name of one of several connected scans
_MOST_PARTS = 100  # as many as two digits can number
_POSITIONS = "Horizontal Offset Positions"


def wrote(file: Sections) -> bool:
    """Whether a .log is a Skyscan's, and no other program's."""
    return bool(file.text("Object to Source (mm)"))


def describe(file: Sections) -> ScannerDescription:
    """Describe a Skyscan scan. `Image Pixel Size` is at the rotation axis, after binning."""
    source, camera = file.positive("Object to Source (mm)"), file.positive("Camera to Source (mm)")
    views, rows = file.count("Number of Files"), file.count("Number of Rows")
    spacing = file.positive("Image Pixel Size (um)") / 1000 * camera / source
    keys = {
        "beam": "cone",
        "detector_count": file.count("Number of Columns"),
        "detector_rows": rows,
        "detector_spacing": spacing,
        "row_spacing": spacing,
        "row_offset": file.number("Optical Axis (line)", default=(rows - 1) / 2) - (rows - 1) / 2,
        "source_to_center": source,
        "source_to_detector": camera,
        "views": views,
        "arc": views * file.number("Rotation Step (deg)"),
        "start_angle": file.number("Scanning Start Angle", default=0),
    }
    # The scanner's own flat-field correction brings air to this.
    reference = file.number("Reference Intensity", default=0)
    largest = 2 ** min(file.number("Depth (bits)", default=16), 32) - 1
    white = reference if 0 < reference <= largest else None
    prefixes = file.text("Filename Prefix"), file.path.stem
    found = ScannerDescription(file.path, "Skyscan", keys, white, prefixes, largest=largest)
    found = _with_offset_positions(_with_written_views(_with_parts(found, file), file), file)
    if (trajectory := file.text("Scanning Trajectory")).lower() in ("", "round"):
        return found
    kind = "a helix" if re.search("spiral|heli", trajectory.lower()) else "another orbit"
    return replace(found, refusal=orbit.refusal(f"Scanning Trajectory={trajectory[:40]}", kind))


def _with_parts(found: ScannerDescription, file: Sections) -> ScannerDescription:
    """The description, with a refusal or a caution if it belongs to several connected scans.

    Those have a log each, and a main log that is a copy of the first. So only a log's own name
    tells whether it is a part's.
    """
    own, prefix = _PART.fullmatch(file.path.stem), _PART.fullmatch(found.prefixes[0])
    base, _, end = own.groups() if own else (file.path.stem, "", "")
    count = file.number("Number of connected scans", default=1)
    parts = sorted(
        log.name
        for log in file.path.parent.iterdir()
        if suffix(log) == ".log" and (part := _PART.fullmatch(log.stem))
        if part[1].rstrip("_") == base.rstrip("_")
    )
    if count <= 1 and not (prefix and len(parts) > 1):
        return found
    total = max(int(min(count, _MOST_PARTS)), len(parts))
    if len(parts) < total:
        parts = [f"{base}~{number:02}{end}.log" for number in range(total)]
    listed = ", ".join(parts)
    if not own:
        refusal = (
            f"it describes {total} connected scans, which ctcli does not join. Pass the log of "
            f"one of them: {listed}."
        )
        return replace(found, refusal=refusal)
    # The prefix in a part's log may be the first part's, whose projections must not stand in.
    stated = found.prefixes[:1] if prefix and prefix[2] == own[2] else ()
    caution = f"it is one of {total} connected scans ({listed}), so the volume is only this part."
    return replace(found, prefixes=(file.path.stem, *stated), cautions=(caution,))


def _with_written_views(found: ScannerDescription, file: Sections) -> ScannerDescription:
    """The description with one view fewer, where a file fewer was written, as the 1172 does."""
    stated = found.keys["views"]
    if stated < 2 or len(found.projections()) != stated - 1:
        return found
    keys = found.keys | {"views": stated - 1, "arc": found.keys["arc"] / stated * (stated - 1)}
    if "1172" in file.text("Scanner"):
        return replace(found, keys=keys)
    caution = f"it states {stated} projections, and the {stated - 1} that are there are used."
    return replace(found, keys=keys, cautions=(*found.cautions, caution))


def _with_offset_positions(found: ScannerDescription, file: Sections) -> ScannerDescription:
    """The description with the joined width, if the camera took several positions side by side.

    The log does not say how far they overlap, so only joined projections can give the width.
    """
    from ctcli.io.tiff import TiffStack

    positions = file.number(f"Number of {_POSITIONS}", default=file.number(_POSITIONS, default=1))
    if positions <= 1:
        return found
    files, columns = found.projections(), found.keys["detector_count"]
    width = TiffStack.of(files[:1]).shape[2] if files else 0
    if columns < width <= positions * columns:
        return replace(found, keys=found.keys | {"detector_count": width})
    there = f"The projections have {width}" if files else "There are no projections beside it"
    refusal = (
        f"with {_POSITIONS}={positions:g}, a view is joined from several camera positions, and "
        f"should be wider than the log's {columns} columns. {there}. Put joined projections beside "
        "it, or pass their folder with a geometry file."
    )
    return replace(found, refusal=found.refusal or refusal)
