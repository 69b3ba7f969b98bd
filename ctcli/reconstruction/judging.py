"""The verdict on a finished image: what its scan holds against it, and how well it fits."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from torch.nn import functional

from ctcli.base import progress
from ctcli.base.errors import warn
from ctcli.imaging.units import WATER
from ctcli.measured.preparation import Prepared
from ctcli.measured.repairs import metal
from ctcli.measured.repairs.finding import Status
from ctcli.measured.verdict import misfit
from ctcli.measured.verdict.causes import judge_scan
from ctcli.measured.verdict.grades import Fault, Verdict, percent
from ctcli.measured.verdict.misfit import FBP_MISFIT, MISFIT, TOO_FAR, Misfit
from ctcli.models.methods import Method
from ctcli.reconstruction.chunks import Solution

_AIR = 0.05 * WATER  # per mm, or -950 HU: a viewer shows everything below it as black
_COARSE_EDGES = 2.5  # the misfit that binned surroundings leave, times the width in voxels
_FAR_OFF = 10.0  # times the data: no streaks of a sound scan's FBP explain such a misfit


@dataclass(frozen=True)
class Fit:
    """All that the verdict needs to know of a chunk."""

    worst: Misfit  # of its systems
    overshoot: Misfit  # of FDK's slices, which are no part of its system
    has_strayed: bool  # a network's image is much further from the data than that of `tv`
    densest: float  # per mm
    had_metal: bool  # which was repaired, or which only the image could show

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Fit":
        """The fit that `as_dict` gave."""
        worst, overshoot = (Misfit(**saved[key]) for key in ("worst", "overshoot"))
        had_metal = saved.get("had_metal", False)
        return cls(worst, overshoot, saved["has_strayed"], saved["densest"], had_metal)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


class ImageJudge:
    """Follows a reconstruction chunk by chunk. `units` are those in which it is written."""

    def __init__(self, prepared: Prepared, method: Method, units: str) -> None:
        self.prepared, self.method, self.units = prepared, method, units
        self.worst, self.has_strayed, self.densest = Misfit(), False, 0.0
        self.had_metal = False

    def measure(self, solution: Solution) -> Fit:
        """A chunk's fit. Only the worst so far decides the verdict, and is compared with `tv`."""
        A, data, variance = solution.projector, solution.data, solution.variance
        found = misfit.of_each(A, solution.images, data, variance)
        index = max(range(len(found)), key=lambda n: (found[n].rank, n))
        worst = found[index]
        if solution.level:  # a box is not to blame for the edges that its surroundings blur
            blur = _COARSE_EDGES * solution.level / max(solution.chunk.slab.voxels.shape[1:])
            beyond = math.sqrt(max(worst.unexplained**2 - blur**2, 0))
            worst = replace(worst, data=solution.level, unexplained=beyond)
        is_doubted = self.method.learned and worst.rank >= self.worst.rank
        system = A, data[index], variance[index], solution.chunk.slab.scale
        with progress.watched(lambda fraction: None):
            has_strayed = is_doubted and misfit.has_strayed(worst, *system)
        smooth = functional.avg_pool2d(solution.slices, 2, ceil_mode=True)
        had_metal = solution.had_metal or self._shows_metal(solution)
        return Fit(worst, solution.misfit or Misfit(), has_strayed, float(smooth.max()), had_metal)

    def _shows_metal(self, solution: Solution) -> bool:
        """Whether the image has metal, on an orbit whose data could not be searched for it."""
        found = self.prepared.survey.findings.get("metal")
        is_unchecked = found is not None and found.status is Status.UNCHECKED
        return is_unchecked and metal.shows_in(solution.slices, self.prepared.scan.geometry.pixel)

    def add(self, fit: Fit) -> None:
        """Take in the next chunk's fit."""
        if fit.worst.rank >= self.worst.rank:
            self.worst, self.has_strayed = fit.worst, fit.has_strayed
        if fit.overshoot.excess > self.worst.excess:
            self.worst, self.has_strayed = fit.overshoot, False
        self.densest = max(self.densest, fit.densest)
        self.had_metal |= fit.had_metal

    @cached_property
    def verdict(self) -> Verdict:
        """The verdict, once every chunk has been added."""
        prepared, worst = self.prepared, self.worst
        # An image that fits flawless data has proved their geometry.
        suspect = prepared.survey.examining or prepared.widened or worst.excess > TOO_FAR / 2
        with progress.phase("judging the image"):
            verdict = judge_scan(prepared, suspect, self.had_metal)
        faults = verdict.faults + self._emptiness()
        if verdict.grade != "bad":
            faults += self._misfit()
        return replace(verdict, faults=faults, misfit=worst.share, over_noise=worst.over_noise)

    def _emptiness(self) -> list[Fault]:
        scan = self.prepared.scan
        if not (scan.streamed or self.prepared.survey.shows_object):
            warn(f"{scan.name}: the scan shows no object, so the image is all air.")
        elif self.units == "hu" and self.densest <= _AIR and not scan.region:
            text = (
                "The image is all air: nothing in it is above -950 HU. Check that the geometry's "
                "lengths are in mm and that the line integrals are not scaled, or use --units mu."
            )
            return [Fault("doubtful", "geometry", text)]
        return []

    def _misfit(self) -> list[Fault]:
        name, worst = self.method.name, self.worst
        faults = []
        if self.has_strayed:
            text = (
                f"{name}'s image is too far from the data, which tv can fit. Compare it with "
                "--model tv."
            )
            faults.append(Fault("doubtful", "model", text))
        direct = self.method.traits.is_direct
        # A network that is named already gets a second cause only if it is far off.
        if (
            worst.excess > (FBP_MISFIT if direct or faults else MISFIT)
            and self.prepared.survey.shows_object
        ):
            advice = "Look for streaks in it, and compare it with another model's."
            if self.prepared.is_cropped and not self.prepared.widened:
                advice = "The object reaches past the image. Try --repair auto."
            elif direct and worst.excess < _FAR_OFF:
                advice = "FBP needs many views, and a cone that is narrow. Try --model anyview."
            elif "iterations" in self.method.options:
                advice = "Try more --iterations."
            if not (self.prepared.survey.has_plane or self.prepared.scan.simulated):
                advice += (
                    " The geometry could not be checked: see to its signs, or try --center auto."
                )
            text = f"The image's projections are {percent(worst.share)} from the data. {advice}"
            faults.append(
                Fault("bad" if worst.excess > _FAR_OFF**2 else "doubtful", "misfit", text)
            )
        return faults
