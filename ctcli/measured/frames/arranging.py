"""A scan's stored values with its fields, turned, inverted and trimmed together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.flags.frames import Framing, indices
from ctcli.geometry import Axis, Floats, Geometry
from ctcli.imaging.volume import spread_indices
from ctcli.io.measurement import Stack, Values
from ctcli.io.stacks import mirrored, permuted

Field = Callable[[int], Floats]  # a flat or a dark field's mean, by detector row

_WHITE_LEVELS = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_OVERSHOOT = 0.05  # the share by which noise may take a transmission past 1, or a logarithm past 0
_SAMPLED = 9


@dataclass(frozen=True)
class Selection:
    """The rows, the columns and the views of a whole scan that are used.

    A range's step is the number of elements that are binned into one. `side` is the most pixels
    that the image may have along a side.
    """

    rows: range
    columns: range
    views: NDArray[np.intp]
    side: int | None = None

    @classmethod
    def of(cls, how: Framing, shape: tuple[int, int, int], name: str) -> "Selection":
        """What the flags keep of a scan with this shape (rows, views, columns)."""
        rows = indices(how.crop_rows, shape[0], "--crop-rows", f"rows in {name}")
        columns = indices(how.crop_columns, shape[2], "--crop-columns", f"columns in {name}")
        kept = np.ones(shape[1], bool)
        for word in filter(None, (how.drop_views or "").split(",")):
            span = word if ":" in word else f"{word}:{int(word) + 1}"
            kept[indices(span, shape[1], "--drop-views", f"views in {name}")] = False
        if not kept.any() or len(columns) < 2 <= shape[2]:
            raise InputError(f"{name}: --drop-views or --crop-columns leaves nothing to solve.")
        return cls(rows, columns, np.flatnonzero(kept))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.views), len(self.columns)

    def geometry(self, whole: Geometry) -> Geometry:
        """The geometry of this part, with an image grid over the field of the whole."""
        rows, columns = (range(span.start, span.stop) for span in (self.rows, self.columns))
        part = whole.cropped(rows, columns=columns)
        part = part if len(self.views) == whole.views else part.with_views(self.views)
        if self.rows.step * self.columns.step > 1:
            fine = part.detector_array
            along = fine.rows and fine.rows.binned(self.rows.step)
            across = fine.columns.binned(self.columns.step)
            part = part.with_parts(replace(fine, columns=across, rows=along))
        if (factor := self.coarsening(whole)) == 1:
            return part

        def count(axis: Axis | None) -> int:
            return max(1, round(axis.count / factor)) if axis else 0

        grid = whole.grid
        return part.with_parts(grid.resampled(*map(count, (grid.rows, grid.columns, grid.slices))))

    def coarsening(self, whole: Geometry) -> float:
        """How many pixels of the whole's grid lie along one of this part's."""
        return max(1, max(whole.image_size) / self.side) if self.side else 1


@dataclass(frozen=True)
class Frames:
    """`rows` is (rows, views, columns). `pages` is the same by view, if it was stored like that.

    `held` says which part of the whole scan they are, if they are a preview's.
    """

    rows: Stack
    pages: Stack | None = None
    flat: Field | None = None
    dark: Field | None = None
    held: Selection | None = None

    def signal(self, row: int) -> Floats:
        """A row's values less the dark field."""
        return np.asarray(self.narrow_signal(row), np.float64)

    def narrow_signal(self, row: int) -> NDArray[Any]:
        """The same numbers, in their stored type where that holds them."""
        values = self.rows.read(row)
        if self.dark:
            return np.subtract(values, self.dark(row), dtype=np.float64)
        is_narrow = values.dtype.kind in "uif" and values.dtype.isnative and values.itemsize < 8
        return values if is_narrow else np.asarray(values, np.float64)

    def beam(self, row: int) -> Floats:
        """A row of the flat field less the dark field."""
        assert self.flat
        return self.flat(row) - self.dark(row) if self.dark else self.flat(row)

    def turned(self, degrees: int, flip: str | None = None) -> "Frames":
        """The frames turned anticlockwise, and then with their rows or columns reversed."""
        if not (degrees or flip):
            return self

        def turn(frame: Values) -> Values:
            frame = np.rot90(frame, degrees // 90)
            return np.flip(frame, int(flip == "columns")) if flip else frame

        def field(by_row: Field | None) -> Field | None:
            if by_row is None:
                return None
            frame = cache(lambda: turn(np.stack([*map(by_row, range(self.rows.shape[0]))])))
            return lambda row: np.asarray(frame()[row], np.float64)

        fields = field(self.flat), field(self.dark)
        if self.pages or self.rows.swapped:
            pages = (self.pages or self.rows.transposed()).for_pass().rearranged(turn)
            return Frames(pages.transposed(), pages, *fields)
        # Sinograms are turned as they are, since making frames of them would take another copy.
        rows = permuted(self.rows, (2, 1, 0)) if degrees % 180 else self.rows
        up, back = degrees in (90, 180), degrees in (180, 270)
        return Frames(
            mirrored(rows, up != (flip == "rows"), back != (flip == "columns")), None, *fields
        )

    def inverted(self, name: str, streamed: bool) -> "Frames":
        """The positives of negative frames. A field is inverted if it is a negative too."""
        stack = self.pages or self.rows.for_pass()
        planes = spread_indices(1 if streamed else stack.shape[0], _SAMPLED).tolist()
        if not self.pages and stack.swapped and stack.whole_cost().copied:  # a pass saves that copy
            stored = np.stack([page[planes] for page in stack.swapped], axis=1)
        else:
            stored = np.stack([stack.read(plane) for plane in planes])
        sample = np.nan_to_num(stored.astype(np.float64), copy=False)
        white = _white_level(float(sample.min()), float(sample.max()))
        progress.say(f"{name}: each value is subtracted from {white:g} to undo the negative.")

        def positive(stack: Stack) -> Stack:
            return stack.valued(lambda values: white - values.astype(np.float64))

        # Each element's brightest view, in the rows that were sampled.
        rows = range(self.rows.shape[0]) if self.pages else planes
        brightest = white - sample.min(axis=0 if self.pages else 1)

        def field(by_row: Field | None, kind: str, expected: Floats | float) -> Field | None:
            if by_row is None:
                return None
            values = np.nan_to_num(np.stack([*map(by_row, rows)]))
            if _misfit(values, expected) < _misfit(white - values, expected) / 2:
                progress.say(f"{name}: the {kind} field is no negative, so it is taken as it is.")
                return by_row
            return lambda row: white - by_row(row)

        flat, dark = field(self.flat, "flat", brightest), field(self.dark, "dark", 0.0)
        return Frames(positive(self.rows), self.pages and positive(self.pages), flat, dark)

    def part(self, kept: Selection) -> "Frames":
        """Only the selected rows, columns and views."""
        if self.held:
            kept = Selection(
                _among(kept.rows, self.held.rows),
                _among(kept.columns, self.held.columns),
                np.searchsorted(self.held.views, kept.views),
            )
        if (shape := kept.shape) == self.rows.shape:
            return replace(self, held=None)
        rows, columns = (slice(span.start, span.stop) for span in (kept.rows, kept.columns))
        whole, pages = self.rows, self.pages

        def field(by_row: Field | None) -> Field | None:
            return by_row and (lambda row: by_row(kept.rows[row])[columns])

        def page(view: int) -> Values:
            assert pages
            return pages.read(int(kept.views[view]))[rows, columns]

        part = Stack(
            shape,
            lambda row: whole.read(kept.rows[row])[kept.views, columns],
            lambda wanted: whole.expect(kept.rows[wanted.start : wanted.stop]),
        )
        by_view = pages and Stack((shape[1], shape[0], shape[2]), page)
        return Frames(part, by_view, field(self.flat), field(self.dark))


def _among(part: range, whole: range) -> range:
    """The places that a part of a range has in it."""
    first = whole.index(part.start)
    return range(first, first + len(part))


def _misfit(field: Floats, expected: Floats | float) -> float:
    """How far a field is from what the frames show: in the air, and wherever it is too dark."""
    excess = field - expected
    return float(np.percentile(np.abs(excess), 25) + np.mean((-excess).clip(min=0)))


def _white_level(lowest: float, highest: float) -> float:
    """The largest value that the detector can give, or 0 for line integrals that were negated."""
    if highest <= -_OVERSHOOT * lowest:
        return 0.0
    slack = 1 + _OVERSHOOT * (highest < 2)
    return next((level for level in _WHITE_LEVELS if highest <= slack * level), highest)
