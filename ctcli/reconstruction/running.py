"""Going through a plan's chunks: each is taken from the store, or else solved and stored."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from torch import Tensor

from ctcli.base import progress, runtime
from ctcli.base.errors import InputError
from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.io.spool import Spool
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.reconstruction.blocks import Blocks
from ctcli.reconstruction.chunks import Chunk, Solution
from ctcli.reconstruction.judging import Fit, ImageJudge
from ctcli.reconstruction.planning import Plan
from ctcli.reconstruction.solving import ChunkSolver
from ctcli.reconstruction.store import Store
from ctcli.reconstruction.streaming import StreamedFbp
from ctcli.reconstruction.surroundings import METHOD, parts_seen
from ctcli.reconstruction.tiling import size_of


class Run:
    """One process's work on a plan. It counts the chunks that it has `solved` itself."""

    def __init__(
        self,
        prepared: Prepared,
        plan: Plan,
        store: Store,
        operator: Callable[[Geometry], Projector],
    ) -> None:
        self.prepared, self.plan, self.store, self.operator = prepared, plan, store, operator
        self.solved, self.stored_seconds = 0, 0.0
        self._surrounded: set[Chunk] = set()  # the coarse chunks that are known to be stored
        self._reports: dict[Chunk, progress.Update] = {}  # for the chunks that are in hand
        self._share = 0.0  # how far along the surroundings this process begins

    def solutions(self) -> Iterator[Solution]:
        """Each chunk, solved afresh."""
        for chunk in self._tracked(self.plan.chunks):
            yield self._solve(chunk)

    def slices(self, judge: ImageJudge) -> Generator[Array, None, None]:
        """The result's slices in order. `judge` has seen every chunk before the last one comes."""
        chunks, done = self._tracked(self.plan.chunks), 0
        try:
            for _, group in groupby(self.plan.chunks, lambda chunk: chunk.kept.slices):
                layer = list(group)
                for _ in layer:
                    held = self._finish(next(chunks), judge)
                if self.uncertainty:
                    maps = [chunk.of_uncertainty for chunk in layer]
                    for values in held[1] if held else self._joined(maps):
                        self.uncertainty.write(values[None], done)
                        done += 1
                    self.store.release(maps)
                yield from map(np.array, held[0]) if held else self._joined(layer)
                del held  # before the next chunk is solved
                self.store.release(layer)
        finally:
            chunks.close()

    @cached_property
    def uncertainty(self) -> Spool | None:
        """The expected error of the slices that have been given so far, if it is asked for."""
        slices, rows, columns = self.plan.workload.wanted.shape
        return Spool((slices, rows, columns)) if self.plan.costs.method.with_uncertainty else None

    def _joined(self, layer: list[Chunk]) -> Iterator[Array]:
        """The slices that some stored chunks make up side by side."""
        wanted, weights = self.plan.workload.wanted, [chunk.weights() for chunk in layer]
        for index in range(len(layer[0].kept.slices)):
            values = np.full(wanted.shape[1:], -0.0, np.float32)  # which keeps the sign of a zero
            for chunk, share in zip(layer, weights, strict=True):
                part = self.store.read(chunk, range(index, index + 1))[0]
                values[chunk.given.within(wanted).cut[1:]] += share * part
            yield values

    def shard(self, part: int, parts: int, judge: ImageJudge) -> None:
        """Leave every so many chunks in the store."""
        self._share = part / parts
        for chunk in self._tracked(self.plan.chunks[part::parts]):
            self._finish(chunk, judge, is_shard=True)

    def _finish(self, chunk: Chunk, judge: ImageJudge, is_shard: bool = False) -> list[Array]:
        """Judge a chunk. Its arrays are returned, unless they are to be read from the store."""
        parts = [chunk, *[chunk.of_uncertainty] * self.plan.costs.method.with_uncertainty]
        if None not in (saved := [self.store.fit(part) for part in parts]):
            judge.add(Fit.of(saved[0] or {}))
            return []
        began, solution = time.perf_counter(), self._solve(chunk)
        with progress.phase("checking the fit"):
            judge.add(fit := judge.measure(solution))
        self.solved += 1
        arrays = [a for a in (solution.slices, solution.deviations) if a is not None]
        is_one_of_many = self.store.is_lasting and len(self.plan.chunks) > 1
        if is_shard or is_one_of_many or self.plan.is_joined:
            for part, values in reversed([*zip(parts, arrays, strict=True)]):
                self._save(part, values, fit, began)
                began = time.perf_counter()
        return [] if self.plan.is_joined else [values.numpy() for values in arrays]

    def _save(self, chunk: Chunk, slices: Tensor, fit: Fit | None, began: float) -> None:
        self.store.save(chunk, slices.numpy(), fit.as_dict() if fit else {})
        self.stored_seconds += time.perf_counter() - began

    def _solve(self, chunk: Chunk) -> Solution:
        self._surround([*parts_seen(chunk)])
        if self.plan.solves_volumes:
            size = size_of(chunk)
            smaller = min(size.box.voxels, math.prod(size.rays))
            runtime.release_memory(self.plan.costs.device, 4 * smaller)
        with progress.watched(self._reports[chunk]):
            solution = (self._solver if chunk.slab.factor == 1 else self._coarse_solver)(chunk)
        if not math.isfinite(solution.slices.sum()):
            raise InputError(
                f"{self.prepared.scan.name}: values up to {float(solution.data.abs().max()):.3g} "
                "overflow. Line integrals are mostly under 20."
            )
        return solution

    def _surround(self, chunks: list[Chunk]) -> None:
        """See that these coarse chunks are stored. Shards begin at different ones."""
        first = int(self._share * len(chunks))
        missing = [c for c in chunks[first:] + chunks[:first] if c not in self._surrounded]
        for chunk in self._tracked(missing) if missing else ():
            if self.store.fit(chunk) is None:
                began = time.perf_counter()
                self._save(chunk, self._solve(chunk).slices, None, began)
            self._surrounded.add(chunk)

    def _tracked(self, chunks: list[Chunk]) -> Generator[Chunk, None, None]:
        """The chunks, with a bar that follows the method's steps in each."""
        name, factor = self.prepared.scan.name, chunks[0].slab.factor if chunks else 1
        label = f"{self.plan.costs.method.name} on {name}"
        label = label if factor == 1 else f"the surroundings, binned by {factor}"
        done = 0
        with progress.bar(label, sum(chunk.kept.voxels for chunk in chunks)) as update:

            def report(chunk: Chunk, share: float) -> None:
                update(done + share * chunk.kept.voxels)

            for chunk in chunks:
                self._reports[chunk] = partial(report, chunk)
                yield chunk
                self._reports.pop(chunk)(1)
                done += chunk.kept.voxels

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.prepared.scan, self.plan.cache, not self.plan.is_streamed)

    def _solver_for(self, method: Method) -> ChunkSolver:
        device = self.plan.costs.device
        return ChunkSolver(
            self.prepared, method, device, self.operator, self._blocks, self.store.read
        )

    @cached_property
    def _solver(self) -> Callable[[Chunk], Solution]:
        solver = self._solver_for(self.plan.costs.method)
        return StreamedFbp(solver) if self.plan.is_streamed else solver

    @cached_property
    def _coarse_solver(self) -> ChunkSolver:
        return self._solver_for(METHOD)
