"""The verdict on a finished image: what its scan holds against it, and how well it fits."""

from dataclasses import replace
from functools import cached_property

from torch.nn import functional

from ctcli.base.errors import warn
from ctcli.imaging.units import WATER
from ctcli.measured.preparation import Prepared
from ctcli.measured.verdict.causes import judge_scan
from ctcli.measured.verdict.grades import Fault, Verdict, percent
from ctcli.measured.verdict.misfit import FBP_MISFIT, MISFIT, TOO_FAR, Monitor
from ctcli.models.methods import Method
from ctcli.reconstruction.chunks import Solution

_AIR = 0.05 * WATER  # per mm, or -950 HU: a viewer shows everything below it as black
_FAR_OFF = 10.0  # times the data: no streaks of a sound scan's FBP explain such a misfit


class ImageJudge:
    """Follows a reconstruction part by solution. `units` are those in which it is written."""

    def __init__(self, prepared: Prepared, method: Method, units: str) -> None:
        self.prepared, self.method, self.units = prepared, method, units
        self.monitor, self.densest = Monitor(), 0.0

    def add(self, solution: Solution) -> None:
        self.monitor.add(solution.projector, solution.images, solution.data, solution.variance)
        if solution.misfit:
            self.monitor.add_measured(solution.misfit)
        if self.units == "hu" and self.densest <= _AIR:
            smooth = functional.avg_pool2d(solution.slices, 2, ceil_mode=True)
            self.densest = max(self.densest, float(smooth.max()))

    @cached_property
    def verdict(self) -> Verdict:
        """The verdict, once every chunk has been added."""
        prepared, worst = self.prepared, self.monitor.worst
        # An image that fits flawless data has proved their geometry.
        suspect = prepared.survey.examining or prepared.widened or worst.excess > TOO_FAR / 2
        verdict = judge_scan(prepared, check_geometry=suspect)
        faults = verdict.faults + self._emptiness()
        if verdict.grade != "bad":
            faults += self._misfit()
        return replace(verdict, faults=faults, misfit=worst.share, over_noise=worst.over_noise)

    def _emptiness(self) -> list[Fault]:
        scan = self.prepared.scan
        if not (scan.streamed or self.prepared.survey.shows_object):
            warn(f"{scan.name}: the scan shows no object, so the image is all air.")
        elif self.units == "hu" and self.densest <= _AIR:
            text = (
                "The image is all air: nothing in it is above -950 HU. Check that the geometry's "
                "lengths are in mm and that the line integrals are not scaled, or use --units mu."
            )
            return [Fault("doubtful", "geometry", text)]
        return []

    def _misfit(self) -> list[Fault]:
        name, worst = self.method.name, self.monitor.worst
        faults = []
        if self.method.learned and self.monitor.has_strayed():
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
                advice = "The object reaches past the image. Leave out --no-repair."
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
