"""Completing a scan's geometry from its data, where nothing states it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.measured import plane
from ctcli.measured.calibration import alignment, miniature, orbit_plane, rotation, shifts
from ctcli.measured.calibration.tilt import FEWEST_ROWS
from ctcli.measured.frames.arranging import Frames, Selection
from ctcli.measured.frames.conversion import rough_line_integrals
from ctcli.measured.repairs import truncation

_SIGN_ELEMENTS = 96
_CLEARLY = 0.85  # times the residual, which the other direction of rotation must reach


def offset_of(center: float, whole: Geometry) -> float:
    """The `detector_offset` that puts the rotation axis at an index of the whole detector."""
    last = whole.detector_count - 1
    if whole.vectors:
        raise InputError(f"--center {center:g}: vectors place every view. Use --center auto.")
    if not 0 <= center <= last:
        raise InputError(f"--center {center:g}: the detector's indices run from 0 to {last}.")
    return center - last / 2


@dataclass
class Calibration:
    """`scan` is the part `kept` of the frames that `whole` describes. Each step changes both.

    `fitted` makes the whole geometry again with some keys, and a grid that suits them.
    """

    scan: ScanData
    whole: Geometry
    kept: Selection
    fitted: Callable[..., Geometry]

    def _change(self, whole: Geometry, **scan: Any) -> None:
        self.whole = whole
        self.scan = replace(self.scan, geometry=self.kept.geometry(whole), **scan)

    def _say(self, text: str) -> None:
        progress.say(f"{self.scan.name}: {text}")

    def _doubt(self, text: str) -> None:
        self.scan = self.scan.doubted("geometry", text)

    def end_point(self, arc_is_stated: bool, frames: Frames, are_counts: bool) -> None:
        """Notice a last view that repeats the first, which even steps would put one step short."""
        whole, views, scan = self.whole, self.whole.views, self.scan
        if whole.angles is not None or (arc_is_stated and abs(whole.arc) not in (180, 360)):
            return
        ends = np.array([0, 1, views - 2, views - 1])
        if not np.isin(ends, self.kept.views).all():  # a dropped view still shows the angles
            if scan.streamed or views < len(ends):
                return
            part = frames.part(replace(self.kept, views=ends))
            read = partial(rough_line_integrals, part, are_counts)
            scan = replace(scan, slices=part.rows.shape[0], source=read)
        turn = rotation.closing_turn(scan)
        if turn is None or (arc_is_stated and turn != abs(whole.arc)):
            return
        arc = float(np.sign(whole.arc)) * turn * views / (views - 1)
        repeats = "repeats the first" if turn == 360 else "mirrors the first"
        if arc_is_stated:
            self._doubt(
                f"The last view {repeats}, but an arc leaves out its end point. Pass --arc "
                f"{arc:.8g}, or state no arc."
            )
        else:
            self._say(f"the last view {repeats}, so the views run from 0 to {turn:g} degrees.")
            self._change(whole.replace(arc=arc))

    def direction(self, start_angle: float) -> None:
        """Negate the angles about `start_angle`, if the data show that they run the other way."""
        with progress.phase("checking the direction of rotation"):
            if not rotation.turns_the_other_way(self.scan):
                return
        self._say("the data show that its angles run the other way, so they are negated.")
        whole = self.whole
        if whole.angles is None:
            self._change(whole.replace(arc=-whole.arc))
        else:
            self._change(whole.replace(angles=2 * start_angle - whole.view_angles()))

    def center(self, center: float | str) -> None:
        """Put the rotation axis at an index of the whole detector, or find it with its tilt."""
        if isinstance(center, str) and (self.whole.vectors or not plane.has_plane(self.whole)):
            return self.align(each_view=False, with_tilt=True)
        if isinstance(center, str):
            with progress.phase("finding the centre"):
                found = alignment.find_alignment(self.scan)
            binned = self.kept.columns.step
            cut = self.whole.detector_offset - binned * self.scan.geometry.detector_offset
            found["detector_offset"] = binned * found["detector_offset"] + cut
        else:
            found = {"detector_offset": offset_of(center, self.whole)}
        self._change(self.whole.replace(**found), tilt_found="detector_tilt" in found)
        if isinstance(center, str):
            tilt = " The data do not show the detector's tilt." * self.scan.is_volume
            if self.scan.tilt_found:
                tilt = f" The detector is tilted by {self.whole.detector_tilt:.2f} degrees."
            self._say(f"the rotation axis is at detector index {self.whole.center:.2f}.{tilt}")
        # A grid that was left out spans the field, which an axis far off centre widens.
        if truncation.needs_both_sides(self.scan.typical(), self.scan.geometry):
            self._change(self.whole.with_parts(self.fitted(**found).grid))

    def align(self, each_view: bool, with_tilt: bool) -> None:
        """Put the shifts that the data show into the geometry: each view's own, or one for all."""
        whole, with_tilt = self.whole, with_tilt and not self.whole.vectors
        with_tilt = with_tilt and whole.detector == "flat" and whole.detector_rows >= FEWEST_ROWS
        with progress.phase("finding the shifts"):
            found = shifts.find_shifts(self.scan, each_view, with_tilt)
        self.scan = replace(
            self.scan, aligned=each_view, tilt_found=self.scan.tilt_found or with_tilt
        )
        if found is None:
            what = "views" if each_view else "rotation axis"
            return self._say(
                f"moving the {what} does not fit the data better, so nothing is moved."
            )
        own = found.shifts * [self.kept.columns.step, self.kept.rows.step]
        moves = np.tile(own.mean(axis=0), (whole.views, 1))
        moves[self.kept.views] = own
        keys: dict[str, Any] = (
            {"detector_tilt": whole.detector_tilt + found.tilt} if found.tilt else {}
        )
        common = round(float(own[:, 0].mean()), 3)
        if not whole.vectors and abs(whole.detector_offset + common) < whole.detector_count / 2 - 1:
            keys["detector_offset"], moves[:, 0] = (
                whole.detector_offset + common,
                moves[:, 0] - common,
            )
        moves = (moves + np.array(whole.shifts or 0)).round(3)
        self._change(whole.replace(**keys, shifts=moves if moves.any() else None))
        tilt = f" The detector is tilted by {self.whole.detector_tilt:.2f} degrees." * bool(
            found.tilt
        )
        columns, rows = own.std(axis=0)
        moved = f"the views are shifted by {columns:.2f} columns and {rows:.2f} rows RMS, and "
        axis = f"the rotation axis is at detector index {whole.center + common:.2f}"
        self._say(f"{moved * each_view}{axis}.{tilt}")

    def signs(self, of_turn: bool, of_lean: bool) -> bool:
        """Try the other direction of rotation and the other lean. Says whether one was better.

        A file that states a lean says nothing of its sign, so any better fit decides that.
        """
        whole, small = self.whole, miniature.copies(self.scan, _SIGN_ELEMENTS)[-1]
        turned = {"arc": -whole.arc} if whole.angles is None else {"angles": -whole.view_angles()}
        leans = [{}, *[{"axis_tilt": -whole.axis_tilt}] * of_lean]
        changes = [turn | lean for turn in [{}, *[turned] * of_turn] for lean in leans]
        left = [
            small.misfit(self.kept.geometry(whole.replace(**keys)))
            / (_CLEARLY if keys.keys() & turned.keys() else 1)
            for keys in progress.tracked(changes, "trying the orbit's signs", len(changes))
        ]
        if best := changes[int(np.argmin(left))]:
            found = ["its angles run" if key != "axis_tilt" else "its axis leans" for key in best]
            self._say(f"the data show that {' and '.join(found)} the other way, so that is used.")
            self._change(whole.replace(**best))
        return bool(best)

    def orbit_plane(self, apply: bool) -> None:
        """Find the row in the orbit's plane. Unless that is to be applied, the verdict names it."""
        with progress.phase("finding the orbit's plane"):
            found = orbit_plane.find_row_offset(self.scan)
        if found is None:
            return
        binned, stated = self.kept.rows.step, self.scan.geometry.row_offset
        offset = round(binned * found + self.whole.row_offset - binned * stated, 1)
        place = f"plane meets the detector {abs(offset):.1f} rows from its middle"
        if apply:
            self._say(f"the orbit's {place}, which is row_offset: {offset:g}.")
            self._change(self.whole.replace(**orbit_plane.with_row_offset(self.whole, offset)))
        else:
            self._doubt(f"The orbit's {place}. Try --center auto, or state row_offset: {offset:g}.")

    def finished(self) -> ScanData:
        """The scan, which now knows the geometry of its whole detector too."""
        geometry = self.scan.geometry
        if not 0 <= geometry.center <= geometry.detector_count - 1:
            raise InputError(
                f"{self.scan.name}: the rotation axis is at column {self.whole.center:.1f}, "
                "outside the columns that are kept. Check --crop-columns and --center."
            )
        return replace(self.scan, whole=self.whole)
