"""The work of `ctcli simulate`, for one input or a folder of them."""

from pathlib import Path
from typing import Any

import ctcli
from ctcli.api.simulating import scanner_of
from ctcli.cli.batch import Batch, Task, Work
from ctcli.flags.differences import flag_difference
from ctcli.flags.simulating import Simulating
from ctcli.geometry import Geometry
from ctcli.imaging.noise import noise_from
from ctcli.io import naming, provenance, sinograms, volumes


def run(source: str, output: str | None, typed: dict[str, Any], many: Batch) -> None:
    """Simulate each input's scan, with the flags that were typed."""
    work = _Simulation(typed, many.skip_existing)
    many.each(
        source,
        output or f"{naming.name_of(source)}-{work.scanner(source).counted_views}v.npy",
        work,
    )


class _Simulation(Work):
    """It projects images. A mistake in the flags that all inputs share is refused once."""

    def __init__(self, typed: dict[str, Any], resumes: bool) -> None:
        self.flags = {key: value for key, value in typed.items() if key in Simulating.model_fields}
        self.prints_paths, self.resumes = not typed.get("quiet"), resumes
        shared = Simulating.of(naming.fixed(self.flags))
        self._scanner = None if naming.has_name(typed.get("geometry")) else scanner_of(shared)
        self.noise = noise_from(shared.photons, shared.electronic_noise)
        self.beam = shared.beam

    def scanner(self, source: str) -> Geometry:
        """The scanner for one input."""
        return self._scanner or scanner_of(Simulating.of(naming.filled(self.flags, source)))

    def inputs_among(self, entries: list[Path]) -> list[Path]:
        return list(filter(volumes.could_be_volume, entries))

    def difference(self, task: Task) -> str | None:
        views = self.scanner(task.source).counted_views
        ours = provenance.of_simulation(views, self.noise.photons, self.beam)
        return flag_difference(provenance.of_sinogram(task.output), ours)

    def run(self, task: Task) -> None:
        if self.resumes:
            sinograms.discard_orphan(Path(task.output))
        ctcli.simulate(task.source, output=task.output, **naming.filled(self.flags, task.source))
