"""Running a method over a scan, from its file to a verdict on its images."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.base.rows import Row
from ctcli.imaging.volume import Array
from ctcli.io.images import Destination
from ctcli.measured.loading import Reading, load_scan
from ctcli.measured.misfit import TOO_FAR, Monitor
from ctcli.measured.preparation import Prepared, prepare
from ctcli.measured.verdict import Fault, Verdict
from ctcli.models.methods import Method
from ctcli.reconstruction.budget import plan
from ctcli.reconstruction.extent import Extent
from ctcli.reconstruction.parts import Part
from ctcli.reconstruction.stacks import solve_stack
from ctcli.reconstruction.streaming import plan_fdk, stream_fdk
from ctcli.reconstruction.volumes import solve_volume


@dataclass(frozen=True)
class Job:
    """A method on a device. `say` takes lines for the user, and `bar` shows the progress.

    `memory` is the most that a volume may take, in bytes.
    """

    method: Method
    device: torch.device
    backend: str = "auto"
    say: Callable[[str], None] = lambda line: None
    bar: progress.Bar = lambda label, total: nullcontext(lambda done: None)
    memory: float | None = None

    def on_file(self, source: str, how: Reading, destination: Destination) -> Row:
        """Reconstruct the scan in a file or on stdin, and write its images. Returns its row."""
        destination.check()
        scan = load_scan(source, how, self.say)
        prepared = prepare(scan, how.repair, True, how.binning).with_views(how.take_views)
        verdict = self.run(prepared, destination.writer(prepared.scan, self.method.name))
        (warn if verdict.faults else self.say)(f"{scan.name}: {verdict}")
        named = {"output": destination.name, "model": self.method.name}
        return named | verdict.row() | {"center": scan.geometry.center}

    def run(self, prepared: Prepared, write: Callable[[Iterator[Array]], None]) -> Verdict:
        """Solve a scan and judge the result. `write` gets each slice's attenuation per mm."""
        monitor = Monitor()

        def slices() -> Iterator[Array]:
            for part in self.solve(prepared, streaming=True):
                monitor.add(part.projector, part.images, part.data, part.variance)
                yield from (values.contiguous().cpu().numpy().copy() for values in part.slices)
                del part  # before the next slab is solved

        self.method.check(prepared.scan.geometry, prepared.scan.noise)
        write(slices())
        return self._judge(prepared, monitor)

    def solve(self, prepared: Prepared, streaming: bool = False) -> Iterator[Part]:
        """The reconstruction, a part at a time. `streaming` lets FDK hand on its slices alone."""
        scan, solve = prepared.scan, self._solver(prepared, streaming)
        with self.bar(f"{self.method.name} on {scan.name}", prepared.slices) as report:
            for part in solve(self.method, self.device, self.backend, report):
                if not math.isfinite(part.slices.sum()):
                    raise InputError(
                        f"{scan.name}: values up to {float(part.data.abs().max()):.3g} overflow. "
                        "Line integrals are mostly under 20."
                    )
                yield part
                del part

    def _solver(self, prepared: Prepared, streaming: bool) -> Callable[..., Iterator[Part]]:
        scan = prepared.scan
        if not scan.geometry.is_cone:
            return partial(solve_stack, prepared)
        if streaming and self.method.name == "fbp":
            budget = plan_fdk(prepared, self.method, self.device)
            solve = partial(stream_fdk, prepared, budget.slabs)
        else:
            extent = Extent.of(prepared)
            budget = plan(extent, scan.image_slices, self.method, self.device, self.memory)
            solve = partial(solve_volume, prepared, extent, budget.slabs)
        shape = " x ".join(map(str, (prepared.slices, *scan.geometry.image_size)))
        self.say(f"{scan.name}: {shape} voxels by {self.method.name} take {budget}.")
        return solve

    def _judge(self, prepared: Prepared, monitor: Monitor) -> Verdict:
        survey, name = prepared.survey, self.method.name
        # An image that fits flawless data has proved their geometry.
        suspect = survey.examining or prepared.widened or monitor.worst.excess > TOO_FAR / 2
        faults = survey.faults(prepared.scan.geometry, prepared.widened, suspect)
        if self.method.learned and all(f.grade != "bad" for f in faults) and monitor.has_strayed():
            text = (
                f"{name}'s image is too far from the data, which tv can fit. Compare it with "
                "--model tv."
            )
            faults.append(Fault("doubtful", "model", text))
        repaired = survey.repaired() | ({"truncation"} if prepared.widened else set())
        return Verdict(faults, repaired, monitor.worst.share, monitor.worst.over_noise)
