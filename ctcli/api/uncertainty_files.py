"""The map of each voxel's expected error, as an array or in the file that --uncertainty names."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctcli.base.errors import InputError
from ctcli.flags.solving import Solving
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, spread_indices
from ctcli.io.images import Destination, format_of
from ctcli.io.spool import Spool
from ctcli.reconstruction.records import Record
from ctcli.reconstruction.uncertainty import usual_highest


def check(flags: Solving, output: str | None) -> None:
    """Refuse, before the work starts, a file that could not be written."""
    name = str(flags.uncertainty)
    if name == "-":
        raise InputError("--uncertainty needs a file's name, and cannot write to stdout.")
    others = [Path(other).resolve() for other in (output, flags.save_settings) if other]
    own = Path(name).resolve()
    for other in others:
        # A header and its raw file share a stem, so two such pairs must not.
        is_paired = {own.suffix, other.suffix} <= {".mhd", ".vgi"}
        if (
            own == other
            or other in own.parents
            or own in other.parents
            or (is_paired and own.with_suffix("") == other.with_suffix(""))
        ):
            raise InputError(f"{name}: --uncertainty needs a name of its own, outside the output.")
    Destination(name, flags.force).check_for_run(flags.dry_run)


def _factor(scan: ScanData, units: str) -> float:
    """From an error per mm to one in the image's units."""
    return 1000 / scan.water if units == "hu" else 1


def slices(deviations: Spool, scan: ScanData, units: str) -> Iterator[Array]:
    """The map's slices in the image's units."""
    factor = np.float32(_factor(scan, units))
    return (factor * deviations.read(slice(n, n + 1))[0] for n in range(deviations.shape[0]))


def write(
    deviations: Spool, scan: ScanData, flags: Solving, record: Record, image: Destination | None
) -> None:
    """Write the map on the image's grid, with the image's record and in its study."""
    name = str(flags.uncertainty)
    some = (deviations.read(slice(n, n + 1)) for n in spread_indices(deviations.shape[0], 8))
    high = max(map(usual_highest, some))
    high *= _factor(scan, flags.units)
    like = flags.like if format_of(name) in ("dicom", "series") else None
    destination = Destination(name, flags.force, flags.units, (0, high or 1), like, flags.series)
    destination = replace(destination, study=image.study) if image else destination
    text = json.dumps(record | {"quantity": "uncertainty"})
    label = f"{record['model']} uncertainty"
    destination.write(scan, label, slices(deviations, scan, flags.units), lambda: text)
