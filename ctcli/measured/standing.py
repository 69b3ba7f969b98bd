"""Standing a measurement up: rows first, the rotation axis upright, and in its stated geometry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.flags.frames import RawFrames
from ctcli.flags.reading import Reading
from ctcli.geometry import Geometry, documents
from ctcli.imaging.scan import Doubt, no_hint
from ctcli.io.costs import Cost
from ctcli.io.measurement import Measurement, Stack
from ctcli.measured import fitting, layout
from ctcli.measured.calibration import axis
from ctcli.measured.frames.arranging import Field, Frames
from ctcli.measured.frames.counts import field_reader
from ctcli.measured.frames.fields import open_field

_TURNED = (("detector_count", "detector_rows"), ("detector_spacing", "row_spacing"))
_HORIZONTAL = (
    "The rotation axis seems to be horizontal in the frames. Try --center auto, or "
    "--rotate-frames 90."
)


@dataclass(frozen=True)
class Standing:
    """All frames of a scan, and their geometry as far as the files and the flags state it."""

    measurement: Measurement
    frames: Frames
    fitted: Callable[..., Geometry]  # makes the geometry, with any keys changed
    counts: bool | None  # whether the values are intensities, if anything says so
    stated: set[str]  # the keys that have a value
    from_preset: bool  # which describes a scanner, and not how this scan turned
    has_files_angles: bool
    streamed: bool
    doubts: tuple[Doubt, ...] = ()
    found: dict[str, Any] = field(default_factory=dict)  # flags that the data have settled
    fields_cost: Cost = field(default_factory=Cost)
    # Inverts the frames and looks for their axis, if that has not been done. It reads some frames.
    unsettled: "Callable[[], Standing] | None" = None

    def settled(self) -> "Standing":
        """The frames as their own values show that they must stand."""
        return self.unsettled() if self.unsettled else self

    @property
    def geometry(self) -> Geometry:
        return self.fitted()

    @property
    def has_adjacent_rows(self) -> bool:
        """Whether the slices are known to be one detector's rows, not just an array's planes."""
        measurement = self.measurement
        has_frames = self.frames.pages is not None or measurement.by_projection
        return not self.streamed and (has_frames or bool(measurement.flat or measurement.counts))


def stand_up(measurement: Measurement, how: Reading) -> Standing:
    """Lay out, turn and invert the frames. With --center auto, a horizontal axis is turned up.

    Whatever needs the frames' values is left to `Standing.settled`, unless it may change the shape.
    """
    degrees, name = how.rotate_frames or 0, measurement.name
    if degrees % 180:  # a file describes its frames as it stores them
        stated = measurement.stated
        pairs = (pair for pair in _TURNED if stated.keys() >= set(pair))
        swapped = {key: stated[other] for pair in pairs for key, other in (pair, pair[::-1])}
        measurement = replace(measurement, stated=stated | swapped)
    if "shifts" in measurement.stated and (degrees or how.flip_frames):
        measurement = replace(
            measurement, stated=measurement.stated | _turned_shifts(measurement, how)
        )
    keys = fitting.known_keys(measurement, how)
    flags = fitting.overrides(keys, how)
    given = {key: value for key, value in keys.values.items() if value is not None}
    given |= {key: value for key, value in flags.items() if value is not None}
    rows, pages = layout.laid_out(measurement, given, how)
    streamed = measurement.streamed
    if streamed and (documents.is_volume(given) or how.align or degrees or how.flip_frames):
        rows, streamed = rows.spooled(), False  # its rows are needed more than once
        rows = replace(rows, uncopied=None) if how.invert else rows
    (flat, flat_cost), (dark, dark_cost) = _fields(measurement, how, rows, pages is not None)
    stored = Frames(rows, pages, flat, dark)
    counts = how.counts
    if counts is None:
        counts = bool(flat or dark) or measurement.counts

    def fitted(shape: tuple[int, int, int], **found: float) -> Geometry:
        geometry = fitting.geometry_of(name, shape, keys, flags | found, how.bin)
        return fitting.as_volume(geometry, shape[0], how.bin, name) if how.align else geometry

    axis_is_stated = (
        how.rotate_frames is not None or how.flip_frames or "detector_rows" in measurement.stated
    ) or given.keys() & documents.ORBIT_KEYS.keys()
    sideways = rows.shape[::-1]
    may_lie = not axis_is_stated and layout.fits(sideways, given)

    def standing(frames: Frames, degrees: int, **more: Any) -> Standing:
        frames = frames.turned(degrees, how.flip_frames)
        if measurement.streamed:  # it can be copied only once, so all of its rows are
            frames = replace(frames, rows=replace(frames.rows, expect=no_hint))
        layout.check_shape(measurement, frames.rows.shape, keys.name, given)
        return Standing(
            measurement,
            frames,
            partial(fitted, frames.rows.shape),
            counts,
            set(given),
            bool(how.geometry and documents.is_preset(how.geometry) and "angles" not in given),
            keys.values.get("angles") is measurement.stated.get("angles", ()) and how.arc is None,
            streamed,
            fields_cost=flat_cost + dark_cost,
            **more,
        )

    def settled() -> Standing:
        frames = stored.inverted(name, streamed) if how.invert else stored
        small = axis.thumbnails(frames, bool(counts), given.get("angles")) if may_lie else None
        if not (small and axis.is_horizontal(small.values)):
            return standing(frames, degrees)
        if how.center != "auto":
            doubt = Doubt("geometry", _HORIZONTAL, is_grave=True)
            return standing(frames, degrees, doubts=(doubt,))
        turn = axis.upright_turn(small, fitted(sideways))
        progress.say(
            f"{name}: the rotation axis is horizontal, so the frames are turned as by "
            f"--rotate-frames {turn}. If the volume is upside down, turn them the other way."
        )
        return standing(frames, turn, found={"rotate_frames": turn})

    if may_lie and how.center == "auto" and sideways != rows.shape and pages:
        return settled()
    return standing(stored, degrees, unsettled=settled)


def _turned_shifts(measurement: Measurement, how: Reading) -> dict[str, Any]:
    """A file's own shifts, for its frames as the flags turn and mirror them."""
    columns, rows = np.transpose(measurement.stated["shifts"])
    for _ in range((how.rotate_frames or 0) // 90):
        columns, rows = rows, -columns
    signs = [-1 if how.flip_frames == axis else 1 for axis in ("columns", "rows")]
    return {"shifts": (np.column_stack([columns, rows]) * signs).tolist()}


def _fields(
    measurement: Measurement, how: Reading, rows: Stack, by_view: bool
) -> Iterator[tuple[Field | None, Cost]]:
    """The flat and the dark field with their costs: the user's, or else the file's own."""
    if how.counts is False and not (how.flat is None and how.dark is None):
        raise InputError("--flat and --dark apply to counts. Leave out --no-counts.")
    raw = RawFrames.of(how.raw) if how.raw else None
    for part in ("flat", "dark"):
        stack, name = getattr(measurement, part), measurement.name
        if getattr(how, part) is not None:
            stack, name = open_field(getattr(how, part), f"--{part}", raw)
            stack = measurement.as_views(stack) if measurement.as_views else stack
        if stack is None or how.counts is False:
            yield None, Cost()
            continue
        mean = Cost(held=8 * rows.shape[0] * rows.shape[2])
        stack = stack.for_pass() if by_view else stack
        reader = field_reader(stack, name, rows, by_view or measurement.by_projection)
        yield reader, stack.whole_cost() + mean
