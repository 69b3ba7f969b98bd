"""Whether the repair harms sound scans, mends flawed ones, and gives a true verdict."""

import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch

from benchmarks.common import arguments, show
from benchmarks.generated.scans import REPAIRABLE, Trial, draw, spoiled
from ctcli import Geometry
from ctcli.base.rows import Row
from ctcli.imaging.scan import ScanData
from ctcli.measured.preparation import prepare
from ctcli.models.methods import Method, load_method
from ctcli.reconstruction.job import Job

HARM = 1.1  # times the error with no repair
DAMAGE = 1.25  # times the flawless scan's error: a flaw that costs less is not worth counting
WRONG = 2.0  # times the error of the flawless, well-covered twin


@dataclass(frozen=True)
class Outcome:
    """An image's RMS error inside the field, and its verdict's row."""

    error: float
    row: Row


@cache
def _method(name: str) -> Method:
    return load_method(name, torch.device("cpu"), iterations=100 if name == "tv" else None)


def solve(trial: Trial, y: np.ndarray, geometry: Geometry, repair: bool) -> Outcome:
    """What `reconstruct` gives for a scan with no JSON, or what `--no-repair` gives."""
    prepared = prepare(ScanData("scan", geometry, len(y), y.__getitem__), repair, examine=repair)
    slices, judge = Job(_method(trial.model), torch.device("cpu")).run(prepared)
    side = geometry.image_size[0]
    inside = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.47 * side
    error = np.sqrt(np.mean((np.stack(list(slices)) - trial.truth)[:, inside].astype(float) ** 2))
    return Outcome(float(error) + 1e-9, judge.verdict.row())


def judge(seed: int) -> dict[str, tuple[bool, str]]:
    """For each question that a seed's scans bear on: the answer, and a line that explains it."""
    trial = draw(seed)
    flawless, plain = (solve(trial, trial.measured(), trial.geometry, r) for r in (True, False))
    twin = flawless
    if trial.short:
        whole = trial.well_covered()
        twin = solve(whole, whole.measured(), whole.geometry, True)
    fault, y, geometry = spoiled(trial)
    flawed = solve(trial, y, geometry, True)

    def line(outcome: Outcome, other: Outcome, label: str = "flawless") -> str:
        words = {key: value for key, value in outcome.row.items() if value and key != "misfit"}
        return f"{trial}, {label}: {outcome.error / other.error:.2f} times, {words}"

    # A short arc, a cut object and the streaks of FBP are true reasons for doubt.
    reasons = {"coverage", "truncation", *["misfit"] * (trial.model == "fbp")}
    doubted = bool(set(flawless.row["causes"].split(",")) - reasons - {""})
    answers = {
        "harmed": (flawless.error > HARM * plain.error, line(flawless, plain)),
        "called doubtful": (doubted, line(flawless, plain)),
        "called bad": (flawless.row["verdict"] == "bad", line(flawless, plain)),
    }
    for label, outcome in (("flawless", flawless), (fault, flawed)):
        if outcome.error > WRONG * twin.error and trial.parts:
            called_good = outcome.row["verdict"] == "good"
            answers[f"wrong and good, {label}"] = called_good, line(outcome, twin, label)
    if fault in REPAIRABLE and trial.can_show(fault) and trial.parts:
        # The flaw's damage is judged apart from that of a cut object, which the repair mends too.
        damage = solve(trial, y, geometry, False).error - plain.error
        if damage > (DAMAGE - 1) * plain.error:
            left = flawed.error - flawless.error
            note = line(flawed, replace(flawless, error=flawless.error + damage), fault)
            answers[f"mended, {fault}"] = left < damage / 2, f"{note}, {left / damage:.0%} left"
    return answers


QUESTIONS = {
    "harmed": "flawless: the error is over a tenth more than with `--no-repair`",
    "called bad": "flawless, in the right geometry: called `bad`",
    "called doubtful": "flawless, in the right geometry: doubted for another cause than coverage, "
    "truncation or FBP's streaks",
    "mended": "with a flaw that the data can show: most of the damage is taken out",
    "wrong and good": "the error is over twice the flawless, well-covered twin's: called `good`",
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--count", type=int, default=500, help="how many objects to scan")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    tally: dict[str, list[bool]] = {}
    for seed in range(given.first, given.first + given.count):
        for question, (answer, line) in judge(seed).items():
            for key in {question, question.split(",")[0]}:
                tally.setdefault(key, []).append(answer)
            if answer != question.startswith("mended"):
                print(f"{'not ' * (not answer)}{question}: {line}", flush=True)
    show(
        [
            {"scans": QUESTIONS.get(key, key), "result": f"{sum(tally[key])} of {len(tally[key])}"}
            for key in [*QUESTIONS, *sorted(tally.keys() - QUESTIONS.keys())]
            if key in tally
        ]
    )


if __name__ == "__main__":
    main()
