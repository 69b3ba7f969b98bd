"""Running a method over a scan, from its file to a verdict on its images."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass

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
from ctcli.reconstruction.parts import Part
from ctcli.reconstruction.stacks import solve_stack


@dataclass(frozen=True)
class Job:
    """A method on a device. `say` takes lines for the user, and `bar` shows the progress."""

    method: Method
    device: torch.device
    backend: str = "auto"
    say: Callable[[str], None] = lambda line: None
    bar: progress.Bar = lambda label, total: nullcontext(lambda done: None)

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
            for part in self.solve(prepared):
                monitor.add(part.projector, part.images, part.data, part.variance)
                yield from part.slices.contiguous().cpu().numpy()

        self.method.check(prepared.scan.geometry, prepared.scan.noise)
        write(slices())
        return self._judge(prepared, monitor)

    def solve(self, prepared: Prepared) -> Iterator[Part]:
        """The reconstruction, a part at a time."""
        scan = prepared.scan
        with self.bar(f"{self.method.name} on {scan.name}", scan.slices) as report:
            for part in solve_stack(prepared, self.method, self.device, self.backend, report):
                if not part.images.isfinite().all():
                    raise InputError(
                        f"{scan.name}: values up to {float(part.data.abs().max()):.3g} overflow. "
                        "Line integrals are mostly under 20."
                    )
                yield part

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
