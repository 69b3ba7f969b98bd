"""Each model's gain in PSNR over one of them, with an interval and a test.

A patient's slices resemble each other, so the patient is the unit, and not the slice.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.stats

from ctcli.base.errors import warn
from ctcli.base.rows import Row
from ctcli.evaluation.tables import scan_of
from ctcli.imaging.volume import Volume

FEWEST_PATIENTS = 3
_ENOUGH_PATIENTS = 6  # with fewer, even a gain in every patient has a chance of over 5%


def patients_of(volumes: list[Volume]) -> list[int]:
    """A number for each stack's patient. A stack that names no patient is one of its own."""
    first: dict[object, int] = {}
    return [first.setdefault(v.patient or number, number) for number, v in enumerate(volumes)]


def holm(p_values: list[float]) -> list[float]:
    """The p-values after Holm's correction for their number."""
    order = np.argsort(p_values)
    raised = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return raised.clip(max=1)[np.argsort(order)].tolist()


@dataclass
class Gains:
    """It notes each slice's PSNR as the rows pass, and then adds the gains to their summary."""

    against: str  # a model's label
    volumes: list[Volume]
    # Each slice's PSNR, by scan and model, and then by patient.
    _scores: dict[tuple[object, ...], dict[int, list[float]]] = field(default_factory=dict)
    _tests: int = 0

    def __post_init__(self) -> None:
        self.patients = patients_of(self.volumes)
        self.count = len(set(self.patients))
        shared = (
            f" The {len(self.volumes)} stacks count by their DICOM Patient ID."
            if self.count < len(self.volumes)
            else " Each file or DICOM patient counts as one, however many slices it has."
        )
        if self.count < FEWEST_PATIENTS:
            warn(
                f"--against: too few patients for an interval or a test ({self.count}, and it "
                f"takes {FEWEST_PATIENTS}).{shared}"
            )
        elif self.count < _ENOUGH_PATIENTS:
            warn(
                f"--against: {self.count} patients are few, so the interval and the test rest on "
                f"the gains being normally distributed.{shared}"
            )

    def noting(self, numbered: Iterable[tuple[int, Row]]) -> Iterator[Row]:
        """Pass on rows that come with their stack's number."""
        for stack, row in numbered:
            by_patient = self._scores.setdefault((*scan_of(row), row["model"]), defaultdict(list))
            by_patient[self.patients[stack]].append(row["psnr"])
            yield row

    def add_to_summary(self, summary: list[Row]) -> None:
        """Give each row its mean gain over the patients, a 95% interval and a p-value."""
        tested = []
        for row in summary:
            gains = self._by_patient(row)
            row["psnr_gain"] = float(np.mean(gains)) if gains else np.nan
            row |= dict.fromkeys(("psnr_gain_low", "psnr_gain_high", "p_value"), np.nan)
            row["patients"] = len(gains)
            if row["model"] != self.against and len(gains) >= FEWEST_PATIENTS:
                row["psnr_gain_low"], row["psnr_gain_high"], row["p_value"] = _t_test(gains)
                tested.append(row)
        for row, corrected in zip(tested, holm([row["p_value"] for row in tested]), strict=True):
            row["p_value"] = corrected
        self._tests = len(tested)

    def add_to_slices(self, rows: list[Row]) -> None:
        """Give the row of each slice its own gain. Every model has its slices in the same order."""
        lists: dict[tuple[object, ...], list[Row]] = defaultdict(list)
        for row in rows:
            lists[*scan_of(row), row["model"]].append(row)
        for (*scan, _), own in lists.items():
            for row, other in zip(own, lists[*scan, self.against], strict=True):
                row["psnr_gain"] = row["psnr"] - other["psnr"]

    def captions(self) -> dict[str, str]:
        """What a table's columns of gains and of p-values hold."""
        gain = f"gain over {self.against}"
        if not self._tests:
            untested = f"{gain}, with too few patients or models for a test"
            return dict.fromkeys(("psnr_gain", "p_value"), untested)
        corrected = f", with Holm's correction for {self._tests} comparisons" * (self._tests > 1)
        return {
            "psnr_gain": f"{gain}, with its 95% interval",
            "p_value": f"p from a paired t-test of the patients against {self.against}{corrected}",
        }

    def _by_patient(self, row: Row) -> list[float]:
        """Each patient's mean gain, over the slices on which both models have a finite PSNR."""
        own, other = (self._scores[*scan_of(row), name] for name in (row["model"], self.against))
        with np.errstate(invalid="ignore"):
            gains = [np.subtract(own[patient], other[patient]) for patient in own]
        return [float(g[np.isfinite(g)].mean()) for g in gains if np.isfinite(g).any()]


def _t_test(gains: list[float]) -> tuple[float, float, float]:
    """The 95% interval of the mean gain, and the two-sided p-value."""
    if not np.ptp(gains):
        return gains[0], gains[0], float(gains[0] == 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of gains that are nearly equal
        result = scipy.stats.ttest_1samp(gains, 0)
    low, high = result.confidence_interval(0.95)
    return float(low), float(high), float(result.pvalue)
