"""One word on whether an image can be trusted, with the reason and what to try."""

from dataclasses import dataclass, field

from ctcli.base.rows import Row

GRADES = ("good", "doubtful", "bad")
WORDS = ("geometry", "truncation", "rings", "drift", "outliers", "hardening", "model")


@dataclass(frozen=True)
class Fault:
    """A reason for a grade below `good`. `cause` is one of WORDS."""

    grade: str
    cause: str
    text: str


@dataclass(frozen=True)
class Verdict:
    """`misfit` is the distance of the image's projections from the data, as a share of the data."""

    faults: list[Fault] = field(default_factory=list)
    repaired: set[str] = field(default_factory=set)
    misfit: float = 0.0
    over_noise: float | None = None

    @property
    def grade(self) -> str:
        return max((fault.grade for fault in self.faults), key=GRADES.index, default="good")

    def row(self) -> Row:
        return {
            "verdict": self.grade,
            "causes": ",".join(_in_order({fault.cause for fault in self.faults})),
            "repaired": ",".join(_in_order(self.repaired)),
            "misfit": self.misfit,
        }

    def __str__(self) -> str:
        worst = sorted(self.faults, key=lambda fault: -GRADES.index(fault.grade))
        parts = [f"{self.grade}.", *(fault.text for fault in worst)]
        if self.repaired:
            parts.append(f"Repaired: {', '.join(_in_order(self.repaired))}.")
        if not self.faults:
            noise = f", {self.over_noise:.2g} times the noise" if self.over_noise else ""
            distance = f"{100 * self.misfit:.2g}% from the data{noise}"
            parts.append(f"The geometry fits, and the image is {distance}.")
        return " ".join(parts)


def _in_order(words: set[str]) -> list[str]:
    return sorted(words, key=WORDS.index)
