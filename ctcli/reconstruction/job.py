"""Running a method over a prepared scan. Every command and every Python function comes here."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import torch

from ctcli.geometry import Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.projector.sampling import Sampling
from ctcli.reconstruction.budget import Budget
from ctcli.reconstruction.chunks import Solution
from ctcli.reconstruction.judging import ImageJudge
from ctcli.reconstruction.planning import Plan
from ctcli.reconstruction.running import Run
from ctcli.reconstruction.store import Store
from ctcli.reconstruction.workload import Workload


@dataclass(frozen=True)
class Job:
    """A method on a device. `memory` is the most that the process may take, in bytes.

    `operators` makes a projector for a stack's geometry and a backend, and keeps the last few.
    """

    method: Method
    device: torch.device
    backend: str = "auto"
    memory: float | None = None
    operators: Callable[[Geometry, str], Projector] = field(
        default_factory=lambda: lru_cache(4)(Projector)
    )

    def run(
        self, prepared: Prepared, units: str = "mu"
    ) -> tuple[Generator[Array, None, None], ImageJudge]:
        """Each slice's attenuation per mm as it is solved, and the judge that follows them.

        `units` are those in which the user will see the image.
        """
        self.check(prepared.scan)
        plan = Budget(self.method, self.device, self.memory).estimate(Workload.of(prepared)).plan
        judge = ImageJudge(prepared, self.method, units)
        return self.start(prepared, plan, Store()).slices(judge), judge

    def without_uncertainty(self) -> "Job":
        """The same job, for the image alone."""
        return replace(self, method=replace(self.method, with_uncertainty=False))

    def start(self, prepared: Prepared, plan: Plan, store: Store) -> Run:
        """The run of a plan, which takes finished chunks from `store` and leaves new ones there."""
        return Run(prepared, plan, store, self.operator)

    def operator(self, geometry: Geometry) -> Projector:
        """The projector for a chunk. No two slabs share one, so theirs are not kept."""
        return (Projector if geometry.slice_count else self.operators)(geometry, self.backend)

    def check(self, scan: ScanData) -> None:
        """Refuse a scan that the method cannot take, and warn of one that it has not learned."""
        self.method.check(Sampling.of(scan.geometry), scan.noise)

    def plan(self, prepared: Prepared, wanted: range | None = None, whole: bool = False) -> Plan:
        """Exact slabs for some slices, or for all. A `whole` one's images explain all its rays."""
        work = Workload.of(prepared)
        work = replace(work, scan=replace(work.scan, wanted=wanted)) if wanted else work
        budget = Budget(self.method, self.device, self.memory, exact=True, whole=whole)
        return budget.estimate(work).plan

    def solve(self, prepared: Prepared, plan: Plan) -> Iterator[Solution]:
        """Each chunk of a plan, as soon as it is solved."""
        return self.start(prepared, plan, Store()).solutions()
