"""A scan whose files hold both its projections and what is known of their geometry."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base import limits, progress
from ctcli.base.errors import InputError, warn
from ctcli.io.measurement import Corrected, Measurement, Stack, Values

_LENGTHS = ("detector_spacing", "source_to_center", "source_to_detector")
Conversion = Callable[[Values], Values]


@dataclass(frozen=True)
class Source:
    """A scan's projections and fields as they are stored, and the geometry that it states.

    `keys` leave the detector's size to the projections, so that flags may still turn or crop them.
    """

    path: Path
    vendor: str
    keys: dict[str, Any]  # of a geometry file
    frames: Stack
    counts: bool | None
    flat: Stack | None = None
    dark: Stack | None = None
    convert: Conversion = np.asarray  # from a stored frame to one that `keys` and `counts` describe
    unsure: bool = False  # the centre is not stated
    refusal: str = ""  # an orbit that cannot be solved
    cautions: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()  # cautions that a geometry file settles
    remark: str = ""  # something that was found, and is no cause for doubt
    corrected: Corrected | None = None

    def converted(self, stored: Stack) -> Stack:
        """Some frames that are stored as the projections are, each after `convert`."""
        if self.convert is np.asarray:
            return stored
        plane = self.convert(np.broadcast_to(np.zeros((), stored.dtype), stored.shape[1:]))
        shape = stored.shape[0], plane.shape[0], plane.shape[1]
        dtype = None if stored.dtype is None else plane.dtype
        return Stack(shape, lambda at: self.convert(stored.read(at)), dtype=dtype, cost=stored.cost)

    def facts(self) -> dict[str, Any]:
        """What `info` says beside the geometry."""
        views, rows, columns = self.converted(self.frames).shape
        known = self.corrected
        notes = self.refusal, self._lacking(), *self.assumptions, *self.cautions, self.remark
        return {
            "detector_count": columns,
            "detector_rows": rows,
            "projections_found": views,
            "flat": bool(self.flat),
            "dark": bool(self.dark),
            **({"water": known.water, "photon_counts": bool(known.photons)} if known else {}),
            "note": " Also, ".join(filter(None, notes)) or None,
        }

    def _lacking(self) -> str:
        needed = _LENGTHS * (self.keys.get("beam") == "cone" and "vectors" not in self.keys)
        if not (lacking := [key for key in needed if key not in self.keys]):
            return ""
        return f"it states no {' or '.join(lacking)}. Pass --geometry with a file that does."

    def measurement(self, has_geometry: bool = False) -> Measurement:
        """The scan. A geometry file supplies what it lacks, and overrules its orbit."""
        data = self.converted(self.frames)
        views, rows, columns = data.shape
        limits.check_sinogram(self.path, rows, views, columns, is_helix=bool(self.corrected))
        if views == 1:
            raise InputError(f"{self.path}: it holds one projection. Pass the whole scan's folder.")
        if not has_geometry and (problem := self.refusal or self._lacking()):
            raise InputError(f"{self.path}: {problem}")
        doubts = (self.refusal,) if has_geometry else self.assumptions
        for caution in filter(None, (*doubts, *self.cautions)):
            warn(f"{self.path}: {caution}")
        if self.remark:
            progress.say(f"{self.path}: {self.remark}")
        flat, dark = (field and self.converted(field) for field in (self.flat, self.dark))
        return Measurement(
            str(self.path),
            data,
            stated={} if self.refusal else self.keys,
            flat=flat,
            dark=dark,
            projections=True,
            counts=self.counts,
            unsure=self.unsure,
            as_views=self.converted,
            corrections=self.corrected,
        )


def spacings(rows: float, columns: float) -> dict[str, float]:
    """A cone beam's keys for its elements. Square ones have one, so one flag overrides both."""
    square = abs(rows - columns) <= 1e-5 * columns
    return {"detector_spacing": columns} | ({} if square else {"row_spacing": rows})
