"""Running a method over a prepared scan. Every command and every Python function comes here."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial

import torch

from ctcli.base import progress
from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.projector.sampling import Sampling
from ctcli.reconstruction import planning
from ctcli.reconstruction.chunks import Solution
from ctcli.reconstruction.judging import ImageJudge
from ctcli.reconstruction.solving import ChunkSolver
from ctcli.reconstruction.streaming import StreamedFbp


@dataclass(frozen=True)
class Job:
    """A method on a device. `memory` is the most that a volume may take, in bytes.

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
        scan, judge = prepared.scan, ImageJudge(prepared, self.method, units)
        self.check(prepared)
        plan = self.plan(prepared)
        if plan.bytes:
            shape = " x ".join(map(str, (prepared.slices, *scan.geometry.image_size)))
            progress.say(f"{scan.name}: {shape} voxels by {self.method.name} take {plan}.")

        def slices() -> Generator[Array, None, None]:
            for solution in self.solve(prepared, plan):
                judge.add(solution)
                yield from (values.contiguous().numpy().copy() for values in solution.slices)
                del solution  # before the next chunk is solved

        return slices(), judge

    def operator(self, geometry: Geometry) -> Projector:
        """The projector for a chunk. No two slabs share one, so theirs are not kept."""
        return (Projector if geometry.slice_count else self.operators)(geometry, self.backend)

    def check(self, prepared: Prepared) -> None:
        """Refuse a scan that the method cannot take, and warn of one that it has not learned."""
        self.method.check(Sampling.of(prepared.scan.geometry), prepared.scan.noise)

    def plan(
        self, prepared: Prepared, wanted: range | None = None, whole: bool = False
    ) -> planning.Plan:
        """The chunks for some slices, or for all. A `whole` chunk's images explain all its rays."""
        scan, wanted = prepared.scan, wanted or prepared.scan.image_slices
        if not scan.is_volume:
            at_once = self.method.slices_at_once(
                self.operator(prepared.solver_geometry()), self.device
            )
            return planning.plan_stack(prepared, wanted, 1 if scan.streamed else at_once)
        if self.method.traits.streams_views and not whole:
            return planning.plan_fdk(prepared, wanted, self.method, self.device)
        return planning.plan_volume(prepared, wanted, self.method, self.device, self.memory)

    def solve(self, prepared: Prepared, plan: planning.Plan) -> Iterator[Solution]:
        """Each chunk of a plan, as soon as it is solved."""
        scan, first = prepared.scan, plan.chunks[0].kept.start
        solver = ChunkSolver(prepared, self.method, self.device, self.operator)
        solve = StreamedFbp(solver) if plan.is_streamed else solver
        with progress.bar(f"{self.method.name} on {scan.name}", prepared.slices) as update:

            def report(kept: range, fraction: float) -> None:
                update(kept.start - first + fraction * len(kept))

            for chunk in plan.chunks:
                with progress.watched(partial(report, chunk.kept)):
                    solution = solve(chunk)
                report(chunk.kept, 1)
                if not math.isfinite(solution.slices.sum()):
                    raise InputError(
                        f"{scan.name}: values up to {float(solution.data.abs().max()):.3g} "
                        "overflow. Line integrals are mostly under 20."
                    )
                yield solution
                del solution
