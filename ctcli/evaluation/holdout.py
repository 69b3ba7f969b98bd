"""Scoring methods on a dense measured scan, by the views that they were not given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ctcli.base.errors import InputError
from ctcli.base.rows import Row
from ctcli.evaluation.pictures import Picture, Pictures
from ctcli.measured import sampling
from ctcli.measured.preparation import Prepared
from ctcli.models.methods import load_method
from ctcli.reconstruction.job import Job


@dataclass
class Holdout:
    """Every method at every number of views. Slice `pictured` fills `pictures`."""

    dense: Prepared
    jobs: dict[str, Job]
    counts: list[int]
    pictured: int | None = None
    pictures: dict[int, Pictures] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scan = self.dense.scan
        if scan.streamed:
            raise InputError("a stream can be read only once. Name the scan's file instead.")
        if max(self.counts) >= scan.geometry.views:
            raise InputError(
                f"--take-views {max(self.counts)}: {scan.name} has only {scan.geometry.views} "
                "views, and some must be left out to score on."
            )

    def __len__(self) -> int:
        return len(self.jobs) * len(self.counts)

    def run(self) -> Iterator[Row]:
        """A row for each number of views and each method."""
        reference = self._reference()
        for count in self.counts:
            if reference is not None:
                title = f"{self.dense.scan.name}, {count} views"
                self.pictures[count] = replace(reference, title=title, images={})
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
        given = sampling.spread_views(scan.geometry, count)
        left_out = sampling.with_views(scan, np.setdiff1d(np.arange(scan.geometry.views), given))
        job.check(few)
        picture = Picture(self.pictured, scan.geometry, not scan.simulated)
        error = total = seconds = 0.0
        for solution in job.solve(few, job.plan(few, whole=True)):
            chunk, geometry = solution.chunk, solution.projector.geometry
            unseen = job.operator(geometry.with_parts(left_out.geometry.orbit))
            predicted = unseen(solution.images).flatten(0, -3).cpu().numpy()
            for row in chunk.own_rows:
                measured = left_out.read(row).astype(np.float64)
                error += np.sum((predicted[row - chunk.rows.start] - measured) ** 2)
                total += np.sum(measured**2)
            seconds += solution.seconds
            picture.add(solution.slices.numpy())
        share = math.sqrt(error / total) if total else math.nan
        if self.pictured is not None:
            self.pictures[count].images[label] = picture.planes(), f"unseen error {share:.2%}"
        return {
            "slices": few.slices,
            "seconds_per_slice": seconds / few.slices,
            "unseen_error": share,
        }
