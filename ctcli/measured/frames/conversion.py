"""A scan's rows as line integrals, with dead elements filled and useless frames left out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.flags.frames import indices
from ctcli.flags.reading import Reading
from ctcli.geometry import Floats
from ctcli.imaging import plausibility
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, Mask, finite, spread_indices
from ctcli.io.digests import RowDigest, of_rows
from ctcli.measured import sampling
from ctcli.measured.frames import collimator, counts, negatives
from ctcli.measured.frames.arranging import Field, Frames, Selection
from ctcli.measured.frames.defects import Defects, filled, find_defects

_NEIGHBOURS = 3  # rows beside those that are wanted, from which a dead one is filled
_LEAST_COUNT = 1e-6
_SAMPLED_ROWS = 16
_COVERED = 0.5  # a share of the brightest rows' edges, below which a row's edges are no air


def chosen_rows(scan: ScanData, kept: Selection, how: Reading) -> tuple[Selection, range]:
    """The part of the frames that may be read, and which of its rows are wanted.

    A stack's rows are its slices, which keep their places.
    """
    if scan.is_volume:
        return kept, range(len(kept.rows))
    part = indices(how.slices, len(kept.rows), "--slices", f"slices in {scan.name}")
    return replace(kept, rows=range(scan.slices)), kept.rows[part.start : part.stop]


def rows_around(wanted: range, count: int) -> range:
    """The rows that are read for the wanted ones."""
    return range(max(wanted.start - _NEIGHBOURS, 0), min(wanted.stop + _NEIGHBOURS, count))


def as_line_integrals(
    scan: ScanData,
    frames: Frames,
    kept: Selection,
    wanted: range,
    are_counts: bool | None,
    by_flag: bool,
) -> tuple[ScanData, Selection]:
    """The `wanted` rows of the part `kept` of the frames, as far as it is usable, and that part.

    `scan` describes all of the frames. `are_counts` is None where nothing says so, and `by_flag`
    says whether the user did.
    """
    whole, around = scan.geometry, rows_around(wanted, len(kept.rows))
    examined = wanted[:1] if scan.streamed else around
    frames.part(kept).rows.expect(wanted if scan.streamed else around)
    if are_counts and not scan.streamed:
        scan, kept = _clear_of_blades(scan, frames, kept, examined)
        wanted, examined = (range(len(kept.rows)),) * 2 if scan.is_volume else (wanted, examined)
    frames = frames.part(kept)
    digest = RowDigest(frames.rows.read, wanted)
    frames = replace(frames, rows=replace(frames.rows, read=digest.read))
    scan = replace(scan, slices=len(kept.rows), source=digest.read, digest=digest.hexdigest)
    middle = wanted[0 if scan.streamed else len(wanted) // 2]
    if are_counts:
        scan, useless = _from_counts(scan, frames, examined, middle, kept, by_flag)
        fields = [field for field in (frames.flat, frames.dark) if field]
        used = wanted if scan.streamed else examined
        scan = replace(scan, fields_digest=of_rows(map(field, used) for field in fields))
    else:
        scan, useless = _from_integrals(scan, examined, kept)
        scan = scan if are_counts is False else _checked_as_integrals(scan, middle)
    kept = replace(kept, views=np.delete(kept.views, useless))
    scan = replace(scan, geometry=kept.geometry(whole))
    return scan if len(wanted) == scan.slices else sampling.with_slices(scan, wanted), kept


def rough_line_integrals(frames: Frames, are_counts: bool, row: int) -> Array:
    """A row's line integrals, up to a constant and with no defect mended."""
    values = np.nan_to_num(frames.signal(row), posinf=0, neginf=0)
    if are_counts:
        beam = np.nan_to_num(frames.beam(row)) if frames.flat else np.ones(1)
        values = np.log(beam.clip(min=_LEAST_COUNT) / values.clip(min=_LEAST_COUNT))
    return values.astype(np.float32)


def _clear_of_blades(
    scan: ScanData, frames: Frames, kept: Selection, examined: range
) -> tuple[ScanData, Selection]:
    rows, columns = collimator.open_part(frames.part(kept), examined, scan.is_volume)
    rows, columns = kept.rows[rows.start : rows.stop], kept.columns[columns.start : columns.stop]
    spans = {"crop_rows": (rows, kept.rows), "crop_columns": (columns, kept.columns)}
    found = {flag: f"{now.start}:{now.stop}" for flag, (now, was) in spans.items() if now != was}
    if found:
        flags = " ".join(f"--{flag.replace('_', '-')} {span}" for flag, span in found.items())
        progress.say(f"{scan.name}: a collimator's shadow is left out, as by {flags}.")
    return replace(scan, found=scan.found | found), replace(kept, rows=rows, columns=columns)


def _checked_as_integrals(scan: ScanData, row: int) -> ScanData:
    """Refuse values that are clearly counts, and doubt those that may be their negatives."""
    if plausibility.looks_like_counts(scan.read(row), scan.simulated):
        raise InputError(
            f"{scan.name}: the values look like raw counts or transmission, not line "
            "integrals. Pass --counts, with --flat and --dark if you have them, to correct "
            "them and take the logarithm. --no-counts takes them as they are."
        )
    if scan.simulated or not negatives.may_be_negative(scan.read(row)):
        return scan
    return scan.doubted(
        "drift",
        "The values are whole numbers whose air is far above zero, as in negatives of counts. If "
        "they are, pass --invert with --counts. --no-counts takes them as they are.",
    )


def _from_integrals(scan: ScanData, examined: range, kept: Selection) -> tuple[ScanData, list[int]]:
    """Mend a scan of line integrals. The views that are left out come with it."""
    if scan.simulated:
        return scan, []

    def values(row: int) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(scan.source(row), np.float32)

    defects = find_defects(values, examined, counts=False)
    return _mended(scan, defects, kept, values, lambda y, dead, row: filled(y, dead))


def _from_counts(
    scan: ScanData, frames: Frames, examined: range, middle: int, kept: Selection, by_flag: bool
) -> tuple[ScanData, list[int]]:
    """Convert a scan of intensities to line integrals, and mend its defects.

    Frames that look like negatives are refused, unless only their format calls them counts.
    """
    beam: Field | None = frames.beam if frames.flat else None
    defects = find_defects(frames.narrow_signal, examined, counts=True, beam=beam)
    if beam is None:
        alive = [row for row in examined if row not in defects.dead_rows]
        row = alive[len(alive) // 2]
        typical = filled(_usable(frames.signal(row), defects, row, scan.name), defects.dead_in(row))
        if frames.dark is None and counts.is_transmission(typical):
            warn(f"{scan.name}: there is no --flat and no air, so the open beam is taken to be 1.")
            beam = lambda row: np.ones(len(kept.columns))  # noqa: E731
        else:
            progress.say(f"{scan.name}: without --flat, the detector's edges give the open beam.")
            scan = _doubted_where_covered(scan, frames, alive)
    if negatives.is_negative(frames.signal(middle), beam(middle) if beam else None):
        text = (
            "middle of the frames is brighter than the open beam or their edges. If they are "
            "negatives, pass --invert, and if they are line integrals, --no-counts. If the beam is "
            "uneven or the object darkens the edges, pass its --flat."
        )
        if by_flag or frames.flat:
            raise InputError(f"{scan.name}: the {text}")
        scan = scan.doubted("drift", f"The {text}")

    def convert(values: Array, dead: Mask, row: int) -> Array:
        name = f"{scan.name}, slice {row}"
        return counts.line_integrals(values, beam(row) if beam else None, dead, name)

    scan = replace(scan, open_beam_known=beam is not None, beam_from_edges=beam is None)
    return _mended(scan, defects, kept, frames.narrow_signal, convert)


def _doubted_where_covered(scan: ScanData, frames: Frames, rows: list[int]) -> ScanData:
    """Doubt a volume in which something, such as a base plate, covers both edges of some rows."""
    if not scan.is_volume or scan.streamed:
        return scan
    rows = [rows[index] for index in spread_indices(len(rows), _SAMPLED_ROWS)]
    levels = np.array([counts.edge_level(np.nan_to_num(frames.signal(row))) for row in rows])
    if not (covered := (levels > 0) & (levels < _COVERED * levels.max())).any():
        return scan
    return scan.doubted(
        "truncation",
        f"Both edges of some rows, such as row {rows[covered.argmax()]}, are far darker than the "
        "others', so whatever covers them is taken for air. Pass the scan's --flat.",
    )


def _usable(values: Floats, defects: Defects, row: int, name: str) -> Array:
    """A row without its useless views, and with zeros in its dead elements."""
    dead = defects.dead_in(row)
    values = np.delete(values, list(defects.frames), axis=0) if defects.frames else values
    some_dead = dead.any() and not dead.all()
    return finite(np.where(dead, 0, values) if some_dead else values, f"{name}, slice {row}")


def _mended(
    scan: ScanData,
    defects: Defects,
    kept: Selection,
    read: Callable[[int], Floats],
    convert: Callable[[Array, Mask, int], Array],
) -> tuple[ScanData, list[int]]:
    def line_integrals(row: int) -> Array:
        return convert(_usable(read(row), defects, row, scan.name), defects.dead_in(row), row)

    if not defects.dead.all():
        for note in defects.notes(kept.rows, kept.views, kept.columns):
            warn(f"{scan.name}: {note}")
    return replace(scan, source=defects.with_rows_filled(line_integrals)), list(defects.frames)
