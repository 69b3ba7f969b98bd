"""One word on whether an image can be trusted, with the reason and what to try."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ctcli.base.rows import Row

GRADES = ("good", "doubtful", "bad")
# The names of causes, repairs and checks, in the order in which a row lists them.
WORDS = (
    *("geometry", "truncation", "rings", "drift", "outliers", "hardening", "model"),
    *("coverage", "misfit", "motion", "metal", "scatter", "tilt"),
)


@dataclass(frozen=True)
class Fault:
    """A reason for a grade below `good`. `cause` is one of WORDS."""

    grade: str
    cause: str
    text: str


@dataclass(frozen=True)
class Verdict:
    """The judgement on an image: its faults, its repairs, and the checks that could not be made.

    `misfit` is the norm of the image's residual, as a share of the data's. `suspected` are flaws
    that the data hint at and that were left in. `unchecked` are the checks that cannot judge this
    scan. Neither lowers the grade by itself.
    """

    faults: list[Fault] = field(default_factory=list)
    repaired: set[str] = field(default_factory=set)
    suspected: set[str] = field(default_factory=set)
    unchecked: set[str] = field(default_factory=set)
    misfit: float = 0.0
    over_noise: float | None = None

    @property
    def grade(self) -> str:
        return max((fault.grade for fault in self.faults), key=GRADES.index, default="good")

    def row(self) -> Row:
        return {
            "verdict": self.grade,
            "causes": _listed({fault.cause for fault in self.faults}),
            "repaired": _listed(self.repaired),
            "misfit": self.misfit,
            "suspected": _listed(self.suspected),
            "unchecked": _listed(self.unchecked),
        }

    def __str__(self) -> str:
        worst = sorted(self.faults, key=lambda fault: -GRADES.index(fault.grade))
        parts = [f"{self.grade}.", *(fault.text for fault in worst)]
        if self.repaired:
            parts.append(f"Repaired: {_listed(self.repaired, ', ')}.")
        if not self.faults:
            noise = f", {_rounded(self.over_noise)} times the noise" if self.over_noise else ""
            opening = "The" if "geometry" in self.unchecked else "The geometry fits, and the"
            parts.append(f"{opening} image is {percent(self.misfit)} from the data{noise}.")
        if unsaid := self.suspected - {fault.cause for fault in self.faults}:
            parts.append(
                f"Suspected, and left in because the object could look the same: "
                f"{_listed(unsaid, ', ')}. --repair {_listed(unsaid)} orders the repair."
            )
        if self.unchecked:
            parts.append(f"This scan could not be checked for: {_listed(self.unchecked, ', ')}.")
        return " ".join(parts)


def percent(share: float) -> str:
    """A share as a percentage with two significant digits."""
    return f"{_rounded(100 * share)}%"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _listed(words: Iterable[str], separator: str = ",") -> str:
    return separator.join(sorted(words, key=WORDS.index))
