"""Parts of a scan that measured nothing: dead elements, which are filled, and useless frames."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.geometry import Floats
from ctcli.imaging.volume import Array, Mask
from ctcli.measured.frames.blocks import quotients

_DARK = 0.02  # a share of the usual frame's brightness: a frame with less had no beam
_SILENT = 0.003  # of the neighbours' brightest count. A dense wire on the axis lets more through.
_DEAD_BEAM = 0.02  # a share of the typical open beam: an element whose flat field has less is dead
_MOSTLY = 0.5  # a share of a row, a frame or an element's views
_WIDEST_STUCK = 3  # elements side by side. A wider stretch that never changes may be blanked air.
_PENUMBRA = 2  # elements beside a shaded end, which are partly shaded too
_EMPTY = 0.3  # a share of the usual frame's contrast, which noise alone may give a frame
_MOST_LEFT_OUT = 0.25  # a share of the views: more than this is no accident
_STUCK = 0.1  # a share of the views: an element that changes in fewer is stuck
_NOISY = 0.8  # a share of the views: an element that changes in more shows noise
_STEADY = 0.7  # a share of the usual shadow, which three quarters of the frames must have


@dataclass(frozen=True)
class Defects:
    """The `dead` elements (rows, columns) of the rows `examined`, and why `frames` are useless."""

    examined: range
    dead: Mask
    frames: dict[int, str]

    @property
    def dead_rows(self) -> list[int]:
        """The rows that are mostly dead, unless all of them are."""
        rows = np.flatnonzero(self.dead.mean(axis=1) > _MOSTLY)
        return (rows + self.examined.start).tolist() if len(rows) < len(self.dead) else []

    def dead_in(self, row: int) -> Mask:
        """A row's dead elements. A stream's later rows are taken to have those of its first."""
        return self.dead[min(row - self.examined.start, len(self.dead) - 1)]

    def with_rows_filled(self, read: Callable[[int], Array]) -> Callable[[int], Array]:
        """A reader that interpolates each dead row between the nearest live ones."""
        dead = set(self.dead_rows)
        alive = [row for row in self.examined if row not in dead]

        def filled(row: int) -> Array:
            if row not in dead:
                return read(row)
            place = float(np.interp(row, alive, np.arange(len(alive))))
            below, share = int(place), np.float32(place % 1)
            values = read(alive[below])
            return values + share * (read(alive[below + 1]) - values) if share else values

        return filled

    def notes(self, rows: range, numbers: NDArray[np.intp], places: range) -> list[str]:
        """Sentences on what was done, with rows, views and columns counted in the whole scan."""
        notes = []
        for reason in dict.fromkeys(self.frames.values()):
            views = [int(numbers[view]) for view, why in self.frames.items() if why == reason]
            verb = "is" if len(views) == 1 else "are"
            notes.append(f"{_named('view', views)} {verb} {reason}, and {verb} left out.")
        live = np.delete(self.dead, np.array(self.dead_rows, int) - self.examined.start, axis=0)
        columns = live.mean(axis=0) > _MOSTLY
        single = int(live[:, ~columns].sum())
        parts = [_named("row", [rows[row] for row in self.dead_rows])]
        parts.append(_named("column", np.array(places)[columns].tolist()))
        parts.append(f"{single} single element{'s' * (single > 1)}" if single else "")
        if listed := ", ".join(filter(None, parts)):
            notes.append(f"dead parts of the detector are filled from their neighbours: {listed}.")
        return notes


def _named(noun: str, numbers: list[int]) -> str:
    if not numbers:
        return ""
    more = f" and {len(numbers) - 8} more" * (len(numbers) > 8)
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:8]))}{more}"


def filled(values: Array, dead: Mask) -> Array:
    """A sinogram with its dead columns interpolated from the live ones."""
    if not dead.any() or dead.all():
        return values
    alive = np.flatnonzero(~dead)
    place = np.interp(np.flatnonzero(dead), alive, np.arange(len(alive)))
    left, right = (values[:, alive[side(place).astype(int)]] for side in (np.floor, np.ceil))
    values = values.copy()
    values[:, dead] = left + (right - left) * (place % 1)
    return values


def find_defects(
    read: Callable[[int], Floats],
    rows: range,
    counts: bool,
    beam: Callable[[int], Floats] | None = None,
) -> Defects:
    """Find dead elements and useless frames, in one pass over the rows.

    `read` gives line integrals, or `counts` less the dark field. `beam` gives the flat field less
    the dark.
    """
    each = progress.tracked(rows, "looking for defects", len(rows))
    with np.errstate(invalid="ignore", over="ignore"):
        summaries = [_RowSummary.of(read(row), counts, beam(row) if beam else None) for row in each]
    dead = np.stack([summary.dead for summary in summaries])
    if beam is not None:
        dead |= _unlit(beam, rows)
    constant = np.array([summary.constant for summary in summaries])
    dead[_between(constant, np.array([summary.noisy for summary in summaries]))] = True
    live = [s for s, row in zip(summaries, dead, strict=True) if row.mean() <= _MOSTLY]
    return Defects(rows, dead, _useless_frames(live, counts) if live else {})


def _unlit(beam: Callable[[int], Floats], rows: range) -> Mask:
    """The elements whose flat field is far darker than the others', or is not finite."""
    values, count = np.empty(len(rows) * len(beam(rows[0]))), 0
    for flat in map(beam, rows):
        usable = flat[np.isfinite(flat)]
        values[count : count + len(usable)] = usable
        count += len(usable)
    typical = np.percentile(values[:count], 75, overwrite_input=True) if count else 0.0

    def in_row(flat: Floats) -> Mask:
        if flat.min() > max(_DEAD_BEAM * abs(flat.max()), _SILENT * typical):
            return np.zeros(len(flat), bool)
        # A synchrotron's beam fades toward its top and bottom, so each row has its own level.
        usable = np.isfinite(flat)
        level = np.percentile(np.where(usable, flat, 0), 75)
        return np.asarray(~usable | (flat <= np.maximum(_DEAD_BEAM * level, _SILENT * typical)))

    return np.stack([in_row(beam(row)) for row in rows])


@dataclass(frozen=True)
class _RowSummary:
    dead: Mask  # by column
    constant: bool  # the whole row has one value
    noisy: bool  # nearly every ray differs from that of the next view
    broken: Mask  # by view: it has values that are not finite
    means: Floats  # by view, as are the next three
    lowest: Floats
    highest: Floats
    clipped: Floats  # the share of a view's elements that have its highest value

    @classmethod
    def of(cls, values: Floats, counts: bool, beam: Floats | None) -> "_RowSummary":
        dead, broken = np.zeros(values.shape[1], bool), np.zeros(len(values), bool)
        if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
            dead |= finite.mean(axis=0) < _MOSTLY
            broken |= (~finite[:, ~dead]).any(axis=1)
            values = np.where(finite, values, 0)
        changing = _count(values[1:] != values[:-1], axis=0) / max(len(values) - 1, 1)
        dead |= _between(changing < _STUCK, changing > _NOISY) & (len(values) >= 8)
        if counts:
            dead |= _silent(values)
        usual = np.median(changing)
        constant = usual < _STUCK and np.ptp(np.median(values[:3].astype(float), axis=0)) == 0
        live = ~dead
        if beam is not None and not beam.min() > _DEAD_BEAM * abs(beam.max()):
            live &= beam > _DEAD_BEAM * np.median(np.nan_to_num(beam))
        values = np.compress(live, values, axis=1) if live.any() and not live.all() else values
        clipped = _count(values == values.max(axis=1, keepdims=True), axis=1) / values.shape[1]
        if not counts:
            levels = values.mean(axis=1), values.min(axis=1), values.max(axis=1)
        else:
            scale = beam[live] if beam is not None and live.any() else np.ones(values.shape[1])
            blocks = [(y.mean(1), y.min(1), y.max(1)) for _, y in quotients(values, scale)]
            levels = tuple(np.concatenate(blocks, axis=1))
        return cls(dead, bool(constant), bool(usual > _NOISY), broken, *levels, clipped)


def _count(mask: Mask, axis: int) -> NDArray[np.unsignedinteger]:
    """The true values along an axis. The narrowest type that holds their number is the quickest."""
    return np.asarray(mask.view(np.uint8).sum(axis, dtype=np.min_scalar_type(mask.shape[axis])))


def _silent(counts: Floats) -> Mask:
    """The elements that stay dark in every view, beside their neighbours or at a shaded end."""
    sample = counts[:: len(counts) // 32 + 1]
    if float(sample.min()) > _SILENT * abs(float(sample.max())):
        return np.zeros(counts.shape[1], bool)
    brightest = np.sort(sample, axis=0)[-min(len(counts), 2)]
    brightest = np.where(brightest > 0, brightest, counts.max(axis=0)).astype(np.float64)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(brightest, 4, "reflect"), 9)
    return (brightest <= _SILENT * np.median(nearby, axis=1).clip(min=0)) | _shaded_ends(brightest)


def _shaded_ends(brightest: Floats) -> Mask:
    """The ends of a row that no view lights at all, as in the corners of a round collimator."""
    dark = brightest <= _SILENT * np.percentile(brightest, 90)
    ends = np.logical_and.accumulate(dark) | np.logical_and.accumulate(dark[::-1])[::-1]
    return np.convolve(ends, np.ones(2 * _PENUMBRA + 1))[_PENUMBRA:-_PENUMBRA] > 0


def _between(stuck: Mask, lively: Mask) -> Mask:
    """The narrow runs of `stuck` elements that have a `lively` element on both sides."""
    found = np.zeros_like(stuck)
    if not stuck.any():
        return found
    edges = np.flatnonzero(np.diff(stuck, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges.tolist():
        inner = start > 0 and stop < len(stuck) and stop - start <= _WIDEST_STUCK
        found[start:stop] = inner and lively[start - 1] and lively[stop]
    return found


def _useless_frames(rows: list[_RowSummary], counts: bool) -> dict[int, str]:
    means = np.mean([row.means for row in rows], axis=0, dtype=np.float64)
    lowest, highest = np.min([r.lowest for r in rows], 0), np.max([r.highest for r in rows], 0)
    clipped, usual = np.mean([row.clipped for row in rows], axis=0), np.median(means)
    broken = np.any([row.broken for row in rows], axis=0)
    # A frame with no object in it has neither the others' shadow nor their contrast.
    shadow = np.median(highest) - means if counts else means - np.median(lowest)
    contrast = highest.astype(np.float64) - lowest
    featureless = contrast <= _EMPTY * np.median(contrast)
    sudden = np.abs(shadow - np.median(shadow)) > np.abs(np.median(shadow)) / 2
    # An object may leave an offset detector's view, but it fades out over several views.
    steady = np.percentile(shadow, 25) > _STEADY * np.median(shadow) > 0
    blank = featureless & sudden & steady
    saturated = np.zeros_like(blank)
    if counts:
        blank |= means < _DARK * usual
        overexposed = (clipped > _MOSTLY + np.median(clipped)) | blank
        saturated = overexposed & (means > usual) & (means > np.median(highest))
    reasons = {"blank": blank, "saturated": saturated, "not finite (NaN or infinite)": broken}
    frames = {view: why for why, mask in reasons.items() for view in np.flatnonzero(mask).tolist()}
    return dict(sorted(frames.items())) if len(frames) <= _MOST_LEFT_OUT * len(blank) else {}
