"""Scoring methods on a dense measured scan, by the views that they were not given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.evaluation import lesions
from ctcli.evaluation.measured_lesions import MeasuredLesions
from ctcli.evaluation.pictures import Picture, Pictures
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array
from ctcli.measured import sampling
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import load_method
from ctcli.projector.cone import slabs
from ctcli.reconstruction.blocks import Blocks
from ctcli.reconstruction.chunks import Solution
from ctcli.reconstruction.job import Job
from ctcli.reconstruction.workload import Workload

_VIEWS_AT_ONCE = 256


@dataclass
class Holdout:
    """Every method at every number of views. Slice `pictured` fills `pictures`."""

    dense: Prepared
    jobs: dict[str, Job]
    counts: list[int]
    pictured: int | None = None
    pictures: dict[int, Pictures] = field(default_factory=dict)
    lesions: MeasuredLesions | None = None

    def __post_init__(self) -> None:
        scan = self.dense.scan
        if scan.streamed:
            raise InputError("a stream can be read only once. Name the scan's file instead.")
        if max(self.counts) >= (most := scan.geometry.counted_views):
            raise InputError(
                f"--take-views {max(self.counts)}: {scan.name} has only {most} "
                f"views{' a turn' * scan.geometry.is_helix}, and some must be left out to score on."
            )
        if scan.is_volume and Workload.of(self.dense).is_slow_to_read:  # every method reads it all
            self.dense = replace(self.dense, scan=sampling.kept(scan))

    def __len__(self) -> int:
        return len(self.jobs) * len(self.counts)

    def run(self) -> Iterator[Row]:
        """A row for each number of views and each method."""
        reference = self._reference()
        for count in self.counts:
            if reference is not None:
                title = f"{self.dense.scan.name}, {count} views"
                self.pictures[count] = replace(reference, title=title, images={}, deviations={})
            for label, job in self.jobs.items():
                yield {"model": label, **job.method.labels(), "views": count} | self._score(
                    label, job, count
                )

    def _reference(self) -> Pictures | None:
        if self.pictured is None:
            return None
        job, geometry = next(iter(self.jobs.values())), self.dense.scan.geometry
        picture = Picture(self.pictured, geometry, not self.dense.scan.simulated)
        job = replace(job, method=load_method("fbp", job.device))
        for solution in job.solve(self.dense, job.plan(self.dense)):
            picture.add(solution.slices.numpy())
        name = f"FBP of all {geometry.views} views"
        return Pictures("", picture.planes(), picture.spacings, unit="1/mm", reference_name=name)

    def _score(self, label: str, job: Job, count: int) -> Row:
        scan, few = self.dense.scan, self.dense.with_views(count)
        given = sampling.taken_views(scan.geometry, count)
        left_out = sampling.with_views(scan, np.setdiff1d(np.arange(scan.geometry.views), given))
        job.check(few.scan)
        picture, doubt = (
            Picture(self.pictured, scan.geometry, not scan.simulated) for _ in range(2)
        )
        error = total = seconds = deviation = 0.0
        plain: dict[int, Array] = {}
        blocks = Blocks(left_out, (left_out.slices, left_out.geometry.views))
        for solution in job.solve(few, job.plan(few, whole=True)):
            for predicted, measured in _unseen_rays(job, solution, left_out, blocks):
                error += float(np.square(predicted - measured, dtype=np.float64).sum())
                total += float(np.square(measured, dtype=np.float64).sum())
            seconds += solution.seconds
            picture.add(solution.slices.numpy())
            if solution.deviations is not None:
                doubt.add(solution.deviations.numpy())
                deviation += float(solution.deviations.mean((1, 2)).sum()) / few.slices
            plain |= self.lesions.kept(solution) if self.lesions else {}
        share = math.sqrt(error / total) if total else math.nan
        if self.pictured is not None:
            self.pictures[count].images[label] = picture.planes(), f"unseen error {share:.2%}"
            if job.method.with_uncertainty:
                self.pictures[count].deviations[label] = doubt.planes()
        row: Row = {
            "slices": few.slices,
            "seconds_per_slice": seconds / few.slices,
            "unseen_error": share,
        }
        row |= {"mean_uncertainty": deviation} if job.method.with_uncertainty else {}
        return row | (
            lesions.summary(self.lesions.recovered(job, few, plain)) if self.lesions else {}
        )


def _unseen_rays(
    job: Job, solution: Solution, left_out: ScanData, blocks: Blocks
) -> Iterator[tuple[Array, Array]]:
    """The predicted and the measured rays of the views left out, that belong to this chunk."""
    chunk, kept = solution.chunk.slab, solution.chunk.kept.slices
    geometry = solution.projector.geometry.with_parts(left_out.geometry.orbit)
    if geometry.is_circle:
        predicted = job.operator(geometry)(solution.images).flatten(0, -3).cpu().numpy()
        yield from ((predicted[r - chunk.rows.start], left_out.read(r)) for r in chunk.own_rows)
        return
    # On any other orbit, a ray belongs to the slice at which it passes the axis.
    rows = range(max(chunk.rows.start, 0), min(chunk.rows.stop, left_out.slices))
    geometry = geometry.cropped(range(rows.start - chunk.rows.start, rows.stop - chunk.rows.start))
    passes = np.mean(slabs.slices_met(geometry, 0), axis=0) + 0.5 + chunk.box.slices.start
    own = (passes >= kept.start) & (passes < kept.stop)
    for run in slabs.runs(range(geometry.views), _VIEWS_AT_ONCE):
        views = slice(run.start, run.stop)
        if own[:, views].any():
            predicted = job.operator(geometry.with_views(run))(solution.images)[0].cpu().numpy()
            yield predicted[own[:, views]], blocks.read(rows, run)[0][own[:, views]]
