"""The faults that a scan's data reveal before any method has run."""

from dataclasses import dataclass, field

import numpy as np

from ctcli.base import progress
from ctcli.measured.calibration import tilt
from ctcli.measured.preparation import Prepared
from ctcli.measured.repairs import metal, truncation
from ctcli.measured.repairs.finding import Finding, Status
from ctcli.measured.verdict import motion, scatter
from ctcli.measured.verdict.coverage import check_coverage, check_directions
from ctcli.measured.verdict.grades import Fault, Verdict

_FLAWS_THAT_MISFIT = {"motion", "rings", "outliers", "metal", "scatter", "hardening"}
_OTHER_VECTORS = (
    "The data fit another circle far better than this geometry's. Check the order of its views, "
    "which end is the source, and the direction of its steps."
)
_NOTABLE_TILT = 0.5  # elements, by which a wrong tilt moves the detector's end rows


def judge_scan(
    prepared: Prepared, check_geometry: bool = True, has_metal: bool | None = None
) -> Verdict:
    """The verdict on a scan. `check_geometry` may be off once an image has proved it.

    `has_metal` says whether solving the scan came upon metal, if it has been solved.
    """
    judge, findings = _Judge(prepared), prepared.survey.findings
    repaired = prepared.survey.repaired()
    if has_metal is False and "metal" in repaired and not findings["metal"].serious:
        progress.say(
            f"{prepared.scan.name}: no metal was found. Without --repair metal, the scan is "
            "checked for beam hardening too."
        )
        findings, repaired = findings | {"metal": Finding()}, repaired - {"metal"}
    elif has_metal and "metal" not in repaired:
        findings = findings | {"metal": Finding(Status.FOUND, metal.EVIDENCE, serious=True)}
    judge.doubts()
    judge.flaws(findings, repaired)
    judge.field()
    if not prepared.survey.has_plane:  # these checks need a circle
        judge.unchecked |= {
            "geometry",
            *("motion", "scatter", "tilt") * (not prepared.scan.simulated),
        }
    elif prepared.survey.examining:
        judge.motion()
        judge.scatter()
    if check_geometry and prepared.survey.has_plane:
        judge.geometry()
    if grave := [
        fault for fault in judge.faults[: len(prepared.scan.doubts)] if fault.grade == "bad"
    ]:
        judge.faults = grave
    repaired |= {"truncation"} if prepared.widened else set()
    return Verdict(judge.faults, repaired, judge.suspected, judge.unchecked)


@dataclass
class _Judge:
    prepared: Prepared
    faults: list[Fault] = field(default_factory=list)
    suspected: set[str] = field(default_factory=set)
    unchecked: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.survey, self.explanations = self.prepared.survey, 0

    def add_doubt(self, cause: str, text: str) -> None:
        self.faults.append(Fault("doubtful", cause, text))

    def doubts(self) -> None:
        """Add what reading the scan has shown, and a beam that its edges could not stand for."""
        for doubt in self.survey.scan.doubts:
            self.faults.append(
                Fault("bad" if doubt.is_grave else "doubtful", doubt.cause, doubt.text)
            )
        both_open = all(truncation.open_ends(self.survey.geometry))
        guessed = self.survey.scan.beam_from_edges and both_open
        if guessed and (share := scatter.uneven_edges(self.survey.overview.ends)):
            self.add_doubt(
                "drift",
                f"One edge of the detector is {share:.0%} darker than the other in every view, so "
                "the beam is probably uneven. Pass its flat field as --flat.",
            )
        self.explanations = len(self.faults)

    def flaws(self, findings: dict[str, Finding], repaired: set[str]) -> None:
        for flaw, finding in findings.items():
            applied = flaw in repaired
            if finding.status is Status.UNCHECKED:
                self.unchecked.add(flaw)
            elif finding.status is not Status.ABSENT and not finding.correction:
                self.suspected.add(flaw)
            if applied and finding.remainder:
                self.add_doubt(flaw, finding.remainder)
            elif finding.serious and not applied:
                remedy = "Try --repair auto" if finding.correction else f"Try --repair {flaw}"
                self.add_doubt(flaw, f"{finding.evidence} {remedy}.")

    def field(self) -> None:
        """Check that the views, the detector and the image cover the whole object."""
        survey, scan = self.survey, self.prepared.scan
        radius = survey.cut.radius or self.prepared.seen_radius
        # A choice of views can hide a wedge that the whole scan shows, and can make a new one.
        if survey.has_plane:
            faults = check_coverage(survey.geometry, radius)
            self.faults += faults or check_coverage(scan.geometry.as_fan(), radius)
        else:
            self.faults += check_directions(scan.geometry, scan.image_slices)
        if self.prepared.is_cut:
            widened = self.prepared.widened
            effect = "Values may be off by a constant" if widened else "The rim will be too bright"
            self.add_doubt(
                "truncation",
                f"The object is about {2 * radius:.4g} mm wide or more, and the detector sees "
                f"{survey.geometry.field_width:.4g} mm. {effect}: check them against a known "
                "material.",
            )
        elif self.prepared.is_cropped and not scan.grid_chosen:
            side = min(np.multiply(scan.geometry.image_size, scan.geometry.pixel_size))
            text = (
                f"The image is {side:.4g} mm wide, and cuts off an object that reaches "
                f"{radius:.4g} mm from the axis. Choose the grid with --size and --pixel-size."
            )
            self.faults.append(Fault("bad", "geometry", text))

    def motion(self) -> None:
        survey, y = self.survey, self.survey.plane.values
        whole = survey.sample.exact and truncation.sees_whole_object(y, survey.geometry)
        vertical = motion.vertical_shifts(survey.overview.means, survey.scan.geometry)
        sideways = None
        if whole:
            sideways = motion.horizontal_shifts(truncation.without_air(y), survey.geometry)
        moved = [
            f"{way} by about {shift:.2g} elements"
            for way, shift in (("up and down", vertical), ("sideways", sideways))
            if shift and shift > motion.NOTABLE_SHIFT
        ]
        if moved:
            self.add_doubt(
                "motion",
                f"The views are shifted {' and '.join(moved)}, which blurs the image and draws "
                "streaks. The object or its stage may have moved."
                + " Try --align."
                * (survey.geometry.beam != "fan" or survey.scan.is_volume)
                * (not survey.scan.aligned),
            )
        elif sideways is None or (survey.scan.is_volume and vertical is None):
            self.unchecked.add("motion")

    def scatter(self) -> None:
        overview, row = self.survey.overview, int(self.survey.overview.spreads.argmax())
        rows = slice(None) if self.survey.scan.is_volume else slice(row, row + 1)
        longest = float(np.median(self.survey.sample.rows[0].values.max(axis=1)))
        strength = scatter.halo(overview.profiles[rows], longest) if longest > 0 else None
        if strength is None:
            self.unchecked.add("scatter")
        elif strength > scatter.NOTABLE_HALO:
            self.add_doubt(
                "scatter",
                "The air beside the object is brighter than the open beam, which shows scatter or "
                "a beam that is uneven. Dense parts will read low.",
            )

    def geometry(self) -> None:
        check, causes = self.survey.check, {fault.cause for fault in self.faults}
        if not check.judged:
            self.unchecked.add("geometry")
        # A flaw that is already reported explains a poor fit, but not a better geometry.
        explained = causes & ({"motion"} if check.specific else _FLAWS_THAT_MISFIT)
        explained |= {fault.cause for fault in self.faults[: self.explanations]}
        if check.text and ((check.specific and check.is_wrong) or not explained):
            # What aligning leaves is a stage that also turns or bends, unless a mistake is known.
            is_wrong = check.is_wrong and (check.specific or not self.survey.scan.aligned)
            if is_wrong:  # the angles that would leave a wedge may be the mistake
                self.faults = [fault for fault in self.faults if fault.cause != "coverage"]
            whole = self.survey.scan.whole
            text = _OTHER_VECTORS if whole and whole.vectors and check.specific else check.text
            self.faults.append(Fault("bad" if is_wrong else "doubtful", "geometry", text))
        if self.survey.scan.is_volume and self.survey.examining:
            self.tilt()

    def tilt(self) -> None:
        scan = self.survey.scan
        if scan.tilt_found:
            return
        profiles, found = self.survey.overview.profiles, None
        if scan.geometry.is_circle:
            found = tilt.from_mean_projection(profiles, scan.geometry)
        if found is None:
            self.unchecked.add("tilt")
        elif abs(np.radians(found - scan.geometry.detector_tilt)) * scan.slices / 2 > _NOTABLE_TILT:
            self.add_doubt(
                "geometry",
                f"The detector seems to be tilted by {found:.2f} degrees, and not by "
                f"{scan.geometry.detector_tilt:g}. Try --center auto.",
            )
