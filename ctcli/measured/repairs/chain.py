"""The repairs in their order. Each is fitted to rows that the earlier ones have corrected."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from ctcli.measured.repairs import drift, outliers, rings
from ctcli.measured.repairs.finding import Correction, Finding, Sample, Sinogram, Status

# Stripes would inflate the noise that outliers are measured by, and both would blur the air.
_DETECTOR_FLAWS = {"rings": rings.fit, "outliers": outliers.fit, "drift": drift.fit}


@dataclass(frozen=True)
class Chain:
    """Each flaw's finding, in the order in which the corrections are applied."""

    findings: dict[str, Finding] = field(default_factory=dict)

    def then(self, flaw: str, finding: Finding) -> "Chain":
        return Chain(self.findings | {flaw: finding})

    @property
    def corrections(self) -> dict[str, Correction]:
        return {flaw: f.correction for flaw, f in self.findings.items() if f.correction}

    def apply(self, row: Sinogram) -> Sinogram:
        for correction in self.corrections.values():
            row = correction.apply(row)
        return row


def fit_detector_flaws(
    sample: Sample, ordered: Collection[str], unjudged: Collection[str] = ()
) -> tuple[Chain, Sample]:
    """Fit rings, outliers and drift in turn. Return the findings and the corrected sample.

    Those that are `unjudged` are left alone, unless they are `ordered`.
    """
    chain = Chain()
    for flaw, fit in _DETECTOR_FLAWS.items():
        is_left = flaw in unjudged and flaw not in ordered
        finding = Finding(Status.UNCHECKED) if is_left else fit(sample, flaw in ordered)
        chain = chain.then(flaw, finding)
        if finding.correction:
            sample = replace(sample, rows=[finding.correction.apply(row) for row in sample.rows])
        if isinstance(finding.correction, rings.Gains):
            sample = replace(sample, stripe_variance=finding.correction.white_variance)
    return chain, sample
