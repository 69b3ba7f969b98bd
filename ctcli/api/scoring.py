"""The three things that `evaluate` scores: finished images, simulated scans and a measured scan."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ctcli.api.images import all_images_of, images_of
from ctcli.api.scans import flags_of, prepared_scan, scan_of
from ctcli.api.simulating import scanner_of
from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.base.rows import Row
from ctcli.evaluation import presenting, tables
from ctcli.evaluation.comparison import compare, shrunk
from ctcli.evaluation.experiment import Experiment
from ctcli.evaluation.holdout import Holdout
from ctcli.evaluation.journal import Journal
from ctcli.evaluation.measured_lesions import MeasuredLesions
from ctcli.evaluation.metrics import Scoring
from ctcli.evaluation.paired import Gains
from ctcli.evaluation.pictures import Pictures
from ctcli.evaluation.presenting import Table
from ctcli.evaluation.trial import Condition
from ctcli.flags.reading import Scanner
from ctcli.flags.scoring import Presenting, Trials
from ctcli.flags.solving import overriding
from ctcli.geometry import Geometry, documents
from ctcli.imaging.noise import noise_from
from ctcli.measured.pairs import Pairs
from ctcli.measured.verdict.causes import judge_scan
from ctcli.models.methods import Method, label_in, load_methods
from ctcli.reconstruction.job import Job
from ctcli.simulation import warn_of_truncation

# The flags with one value that change a simulated scanner.
SCANNER_FLAGS = (
    "start_angle",
    "pixel_size",
    "detector_count",
    "detector_spacing",
    "detector_offset",
)


@dataclass(frozen=True)
class Scorer:
    """Each method scores `data` in one way, presents the table and returns its rows."""

    data: Any
    trials: Trials
    presenting: Presenting
    device: torch.device
    backend: str

    @property
    def name(self) -> str:
        is_path = isinstance(self.data, str | os.PathLike)
        return str(self.data) if is_path else getattr(self.data, "name", "the array")

    @property
    def scoring(self) -> Scoring:
        return Scoring(self.presenting.data_range, self.presenting.window)

    def finished_images(self, images: list[Any]) -> list[Row]:
        """Score images against `data`, which is their reference."""
        trials = self.trials
        reference = images_of(self.data, trials.series, trials.input_units)
        paths = {str(i) if isinstance(i, str | os.PathLike) else id(i): i for i in images}
        finished = [images_of(image, unit=trials.input_units) for image in paths.values()]
        names = [image.name for image in finished]
        finished = [
            replace(image, name=f"{image.name} #{place + 1}")
            if names.count(image.name) > 1
            else image
            for place, image in enumerate(finished)
        ]
        if trials.size:
            reference = shrunk(reference, trials.size, len(finished[0]))
        pictures: list[Pictures] = []
        pictured = self.presenting.pictured(len(reference))
        rows = compare(reference, finished, self.scoring, self.device, pictured, pictures)
        return self._by_slice(
            rows, len(reference) * len(finished), f"reference: {self.name}", pictures
        )

    def simulated_scans(self) -> list[Row]:
        """Simulate, reconstruct and score the images in `data`."""
        trials, pairs = self.trials, None
        counts: list[Any] = list(dict.fromkeys(trials.views or [None]))
        conditions = self._conditions([None] if trials.sinograms else counts)
        methods = self._methods(conditions[0].scanner)
        volumes = all_images_of(self.data, trials.input_units)
        if not volumes:
            raise InputError("the list of images is empty.")
        if trials.sinograms:
            pairs = Pairs.open(trials.sinograms, volumes, trials.geometry)
            volumes = pairs.volumes
            conditions = [
                Condition(pairs.with_views(count), protocol="measured") for count in counts
            ]
        warn_of_truncation(volumes, conditions[0].scanner, trials.pixel_size)
        shared = {
            key: getattr(trials, key)
            for key in ("size", "pixel_size", "seed", "lesions", "estimate_noise", "repair")
        }
        experiment = Experiment(
            volumes,
            methods,
            conditions,
            self.device,
            self.scoring,
            backend=self.backend,
            pairs=pairs,
            **shared,
        )
        experiment.pictured = self.presenting.pictured(experiment.slices)
        if trials.journal:
            journal = Journal(trials.journal, keep=True)
        else:
            journal = Journal.temporary(Path(self.name).resolve(), list(methods), conditions)
        if journal.known:
            progress.say(
                f"Going on from {len(journal.known)} earlier results, as far as they still apply."
            )
        document = documents.find(trials.geometry or documents.DEFAULT_PRESET)
        setting = f"geometry: {document.name.removeprefix('preset ')}"
        for flag in ("size", *SCANNER_FLAGS):
            if (value := getattr(trials, flag)) is not None:
                setting += f"; {flag.replace('_', ' ')}: {value:g}"
        setting += "; not repaired" * (trials.repair == "none")
        setting += "; scored outside the implants" * bool(trials.metal)
        setting += "; dose not told" * trials.estimate_noise
        pictures = experiment.pictures.values()
        gains = (
            None if trials.against is None else Gains(label_in(methods, trials.against), volumes)
        )
        scored = gains.noting(experiment.numbered(journal)) if gains else experiment.run(journal)
        rows = self._by_slice(scored, len(experiment), setting, pictures, gains)
        journal.finish()
        return rows

    def _conditions(self, counts: list[Any]) -> list[Condition]:
        """Every combination of the protocols, the view counts, the arcs and the doses."""
        trials = self.trials
        arcs: list[Any] = list(dict.fromkeys(trials.arc or [None]))
        doses: list[Any] = list(dict.fromkeys(trials.photons or [None]))
        shared = {flag: getattr(trials, flag) for flag in ("geometry", *SCANNER_FLAGS)}
        scanners = [
            (scanner_of(Scanner.of(shared | {"views": count, "arc": arc})), arc)
            for count in counts
            for arc in arcs
        ]
        noises = [noise_from(dose, trials.electronic_noise) for dose in doses]
        return [
            Condition(scanner, noise, protocol, beam=trials.beam, arc=arc)
            for protocol in dict.fromkeys(trials.protocol or ["ideal"])
            for scanner, arc in scanners
            for noise in noises
        ]

    def measured_scan(self, reading: dict[str, Any]) -> list[Row]:
        """Reconstruct the dense scan `data` from some of its views, and score on the others."""
        for flag in ("views", "photons", "arc"):
            if len(values := getattr(self.trials, flag)) > 1:
                raise InputError(
                    f"--{flag}: a measured scan has one value. --take-views takes the list."
                )
            reading = reading | ({flag: values[0]} if values else {})
        scan = scan_of(self.data, overriding(flags_of(self.data), reading) | {"take_views": None})
        methods = self._methods(scan.geometry)
        presenting.check_files(self.presenting)
        dense = prepared_scan(scan, self.trials.repair)
        for fault in judge_scan(dense).faults:
            warn(f"{scan.name}: {fault.text}")
        jobs = {label: Job(method, self.device, self.backend) for label, method in methods.items()}
        counts = list(dict.fromkeys(self.trials.take_views))
        holdout = Holdout(dense, jobs, counts, self.presenting.pictured(dense.slices))
        if self.trials.lesions:
            holdout.lesions = MeasuredLesions.of(dense, next(iter(jobs.values())), self.trials.seed)
            if not holdout.lesions.planned:
                warn(
                    f"{scan.name}: no even part of it is wide enough for a lesion. Try less --bin."
                )
        rows = list(progress.tracked(holdout.run(), "scoring", len(holdout)))
        setting = f"repaired: {', '.join(sorted(dense.survey.repaired())) or 'nothing'}"
        title, pictures = f"Scores on {scan.name}", holdout.pictures.values()
        return self._presented(Table(title, rows, setting, "the views left out", pictures))

    def _methods(self, geometry: Geometry) -> dict[str, Method]:
        trials, volumes = self.trials, bool(geometry.slice_count)
        methods = load_methods(
            trials.model, trials.weights, self.device, trials.quality, volumes, trials.against
        )
        return {
            label: replace(m, with_uncertainty=trials.uncertainty) for label, m in methods.items()
        }

    def _by_slice(
        self,
        rows: Iterable[Row],
        count: int,
        setting: str,
        pictures: Iterable[Pictures],
        gains: Gains | None = None,
    ) -> list[Row]:
        """Present rows of single slices. `pictures` is filled while they are read."""
        presenting.check_files(self.presenting)  # again, now that the inputs are known
        rows = progress.tracked(rows, "scoring", count)
        listed = list(rows) if self.presenting.per_slice else None
        summary = tables.summarise(listed or rows)
        if gains:
            gains.add_to_summary(summary)
            gains.add_to_slices(listed or [])
        title = f"{'Dose sweep' if len(self.trials.photons) > 1 else 'Scores'} on {self.name}"
        table = Table(title, summary, setting, str(self.scoring), pictures, listed)
        if gains:
            table.notes = (
                {"psnr_gain": f"gain over {gains.against}"} if listed else gains.captions()
            )
        return self._presented(table)

    def _presented(self, table: Table) -> list[Row]:
        table.across = self.presenting.table
        progress.show(table)
        presenting.write_files(table, self.presenting)
        return table.rows()
