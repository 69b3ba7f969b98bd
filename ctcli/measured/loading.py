"""The steps from a measurement to a Scan, in order."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ctcli.base.errors import InputError, warn
from ctcli.imaging import plausibility
from ctcli.imaging.noise import Noise
from ctcli.imaging.scan import Scan, grid
from ctcli.imaging.volume import Array, finite
from ctcli.io.measurement import Choice, Measurement, Stack
from ctcli.io.scans import open_measurement, open_stack
from ctcli.measured import counts, fitting
from ctcli.projector.redundancy import coverage


@dataclass(frozen=True)
class Preparation:
    """What the user says about a scan, beyond its file. `flags` are geometry keys."""

    geometry: str | None = None
    flags: dict[str, Any] = field(default_factory=dict)
    counts: bool | None = None  # None: only where the file has a flat field
    flat: Path | None = None
    dark: Path | None = None
    projections: bool = False
    remove_rings: bool = False
    center: float | str | None = None
    take_views: int | None = None
    dataset: str | None = None
    noise: Noise | None = None


def load_scan(source: str, how: Preparation) -> Scan:
    """A file's scan as line integrals in a known geometry."""
    choice = Choice(how.dataset, how.flags.get("views") or fitting.stated_views(how.geometry))
    measurement = open_measurement(source, how.geometry is not None, choice)
    keys = fitting.known_keys(measurement, how.geometry, how.flags)
    geometry, data, by_projection = fitting.fit(measurement, keys, how.flags, how.projections)
    if measurement.description is None:
        fitting.say_assumptions(measurement.name, keys, how.flags, geometry, how.center is not None)
    scan = Scan(measurement.name, geometry, data.shape[0], data.read, streamed=measurement.streamed)
    if (described := measurement.description) is not None:
        expected = len(described.placement.positions) if described.placement else described.slices
        if expected not in (None, scan.slices):
            raise InputError(
                f"{scan.name}: it has {scan.slices} slices, and its JSON describes {expected}. "
                "Use the JSON written with it."
            )
        placement = described.placement and described.placement.regridded(
            grid(described.geometry), grid(geometry)
        )
        # With no dose in the JSON it is estimated, because users add noise of their own.
        noise = described.noise if described.noise and described.noise.photons else None
        (rows, columns), (height, width) = grid(described.geometry)
        extent = None if described.geometry.fit_to_field else (rows * height, columns * width)
        scan = replace(scan, noise=noise, placement=placement, source_field=extent)
    scan = replace(scan, noise=how.noise or scan.noise)
    if message := plausibility.radians(geometry):
        warn(f"{scan.name}: {message}")

    scan = _line_integrals(scan, measurement, data, by_projection, how)
    if how.remove_rings:
        from ctcli.measured.rings import remove_rings

        striped = scan
        scan = replace(scan, source=lambda index: remove_rings(striped.read(index)))
    if how.center is not None:
        scan = _centred(scan, how.center)
    if message := plausibility.truncated_sinogram(scan.typical(), scan.geometry):
        warn(f"{scan.name}: {message}")
    return take_views(scan, how.take_views) if how.take_views else scan


def _line_integrals(
    scan: Scan, measurement: Measurement, data: Stack, by_projection: bool, how: Preparation
) -> Scan:
    flat = open_stack(how.flat) if how.flat else measurement.flat
    dark = open_stack(how.dark) if how.dark else measurement.dark
    if how.counts is False and (how.flat or how.dark):
        raise InputError("--flat and --dark apply to counts. Leave out --no-counts.")
    if how.counts is False or not (how.counts or flat or dark):
        if how.counts is None and plausibility.looks_like_counts(scan.typical()):
            raise InputError(
                f"{scan.name}: the values look like raw counts, not line integrals. Pass "
                "--counts, with --flat and --dark "
                "if you have them, to correct them and take the logarithm. --no-counts takes "
                "them as they are."
            )
        return scan

    if flat is None:
        warn(f"{scan.name}: there is no flat field, so the detector's edges give the open beam.")
    fields = [
        counts.field_reader(stack, str(path or scan.name), data, by_projection) if stack else None
        for stack, path in ((flat, how.flat), (dark, how.dark))
    ]

    def read(index: int) -> Array:
        open_beam, no_beam = (reader(index) if reader else None for reader in fields)
        name = f"{scan.name}, slice {index}"
        return counts.line_integrals(finite(data.read(index), name), open_beam, no_beam, name)

    return replace(scan, source=read)


def _centred(scan: Scan, center: float | str) -> Scan:
    count = scan.geometry.detector_count
    if isinstance(center, str):
        from ctcli.measured.center import find_center

        # The mean of several slices is a sinogram too, with less noise and less chance of
        # being empty.
        chosen = (
            [0]
            if scan.streamed
            else np.unique(np.linspace(0, scan.slices - 1, 7)[1:-1].round().astype(int))
        )
        center = find_center(
            np.mean([scan.read(index) for index in chosen], axis=0), scan.geometry, scan.name
        )
    if not 0 <= center <= count - 1:
        raise InputError(f"--center {center:g}: the detector's indices run from 0 to {count - 1}.")
    return replace(scan, geometry=scan.geometry.replace(detector_offset=center - (count - 1) / 2))


def take_views(scan: Scan, count: int) -> Scan:
    """The views nearest to an even spread over the arc, each at most once."""
    angles = scan.geometry.view_angles()
    if count > len(angles):
        raise InputError(f"--take-views {count}: {scan.name} has only {len(angles)} views.")
    turn = coverage(angles)
    along = (angles - (angles[0] if turn.closed else turn.start)) % 360
    order = np.argsort(along, kind="stable")
    whole = turn.closed or (
        scan.geometry.beam == "parallel" and coverage(angles, 180).closed and turn.arc < 190
    )
    wanted = along.min() + np.arange(count) * (
        (360 if turn.closed else 180) / count if whole else np.ptp(along) / max(count - 1, 1)
    )
    nearest = np.interp(wanted, along[order], np.arange(len(order))).round().astype(int)
    turns = np.arange(count)
    kept = order[np.maximum.accumulate(nearest - turns).clip(max=len(order) - count) + turns]
    return replace(
        scan,
        geometry=scan.geometry.replace(angles=angles[kept]),
        source=lambda index: scan.read(index)[kept],
    )
