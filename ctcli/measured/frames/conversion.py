"""A scan's rows as line integrals, with dead elements filled and useless frames left out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctcli.base.errors import warn
from ctcli.geometry import Floats
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, Mask, finite
from ctcli.measured.frames import counts
from ctcli.measured.frames.defects import Defects, filled, find_defects

Field = Callable[[int], Floats]  # a flat or a dark field's mean, by detector row


def without_defects(scan: ScanData, examined: range) -> ScanData:
    """Mend a scan of line integrals, whose defects are looked for in the rows `examined`."""

    def values(row: int) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(scan.source(row), np.float32)

    defects = find_defects(values, examined, counts=False)
    return _mended(scan, defects, values, lambda y, dead, row: filled(y, dead))


def from_counts(
    scan: ScanData, examined: range, flat: Field | None, dark: Field | None
) -> ScanData:
    """Convert a scan of intensities to line integrals, and mend its defects."""

    def less_dark(values: Floats, row: int) -> Floats:
        return values - dark(row) if dark else values

    def signal(row: int) -> Floats:
        return less_dark(np.asarray(scan.source(row), np.float64), row)

    beam: Field | None = (lambda row: less_dark(flat(row), row)) if flat else None
    defects = find_defects(signal, examined, counts=True, beam=beam)
    if beam is None:
        alive = [row for row in examined if row not in defects.dead_rows]
        typical = _usable(signal(middle := alive[len(alive) // 2]), defects, middle, scan.name)
        if dark is None and counts.is_transmission(filled(typical, defects.dead_in(middle))):
            problem = "there is no flat field and no air, so the open beam is taken to be 1."
            beam = lambda row: np.ones(scan.geometry.detector_count)  # noqa: E731
        else:
            problem = "there is no flat field, so the detector's edges give the open beam."
        warn(f"{scan.name}: {problem}")

    def convert(values: Array, dead: Mask, row: int) -> Array:
        name = f"{scan.name}, slice {row}"
        return counts.line_integrals(values, beam(row) if beam else None, dead, name)

    return replace(_mended(scan, defects, signal, convert), open_beam_known=beam is not None)


def _usable(values: Floats, defects: Defects, row: int, name: str) -> Array:
    """A row without its useless views, and with zeros in its dead elements."""
    dead = defects.dead_in(row)
    values = np.delete(values, list(defects.frames), axis=0) if defects.frames else values
    some_dead = dead.any() and not dead.all()
    return finite(np.where(dead, 0, values) if some_dead else values, f"{name}, slice {row}")


def _mended(
    scan: ScanData,
    defects: Defects,
    read: Callable[[int], Floats],
    convert: Callable[[Array, Mask, int], Array],
) -> ScanData:
    def line_integrals(row: int) -> Array:
        return convert(_usable(read(row), defects, row, scan.name), defects.dead_in(row), row)

    geometry = scan.geometry
    if defects.frames:
        geometry = geometry.with_views(np.delete(np.arange(geometry.views), list(defects.frames)))
    if not defects.dead.all():
        for note in defects.notes():
            warn(f"{scan.name}: {note}")
    return replace(scan, geometry=geometry, source=defects.with_rows_filled(line_integrals))
