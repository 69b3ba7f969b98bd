"""`ctcli.solve`: the whole job, from a scan's file to a judged image."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ctcli.api import uncertainty_files
from ctcli.api.arguments import (
    ArrayLike,
    Device,
    FieldLike,
    GeometryLike,
    PathName,
    RegionLike,
    WindowLike,
    changed_keywords,
    noting_keywords,
    output_name,
    passed_keywords,
)
from ctcli.api.jobs import Request
from ctcli.api.result import Result
from ctcli.api.scans import Scan, flags_of, scan_of
from ctcli.base import inputs, runtime
from ctcli.base.errors import InputError
from ctcli.flags.orders import RepairChoice
from ctcli.flags.solving import Shard, Solving, overriding
from ctcli.io import atomic, naming
from ctcli.io.images import Destination
from ctcli.models.methods import Method, Model, load_method
from ctcli.reconstruction.job import Job
from ctcli.reconstruction.settings_files import SettingsFile


@noting_keywords
def solve(
    scan: Scan | PathName | ArrayLike,
    model: Model | None = None,
    *,
    weights: PathName | None = None,
    units: str = "hu",
    repair: RepairChoice = "auto",
    quality: str | None = None,
    filter: str | None = None,
    iterations: int | None = None,
    strength: float | None = None,
    uncertainty: bool | PathName | None = None,
    memory: float | None = None,
    dry_run: bool = False,
    shard: str | None = None,
    settings: PathName | dict[str, Any] | Result | None = None,
    save_settings: PathName | None = None,
    output: PathName | None = None,
    force: bool = False,
    window: WindowLike | None = None,
    like: PathName | None = None,
    series: str | int | None = None,
    dtype: str | None = None,
    geometry: GeometryLike | None = None,
    dataset: str | None = None,
    counts: bool | None = None,
    flat: FieldLike | None = None,
    dark: FieldLike | None = None,
    projections: bool = False,
    raw: str | None = None,
    rotate_frames: int | None = None,
    flip_frames: str | None = None,
    crop_rows: str | slice | range | None = None,
    crop_columns: str | slice | range | None = None,
    drop_views: str | int | Sequence[int] | None = None,
    invert: bool = False,
    angles: PathName | Sequence[float] | ArrayLike | None = None,
    center: float | str | None = None,
    align: bool = False,
    remove_rings: bool = False,
    by_slice: bool = False,
    bin: int | None = None,
    slices: str | slice | range | None = None,
    region: RegionLike | None = None,
    preview: bool = False,
    take_views: int | None = None,
    photons: float | None = None,
    electronic_noise: float = 0.0,
    views: int | None = None,
    size: int | None = None,
    arc: float | None = None,
    start_angle: float | None = None,
    pixel_size: float | None = None,
    detector_count: int | None = None,
    detector_spacing: float | None = None,
    detector_offset: float | None = None,
    device: Device = "auto",
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Repair a scan, reconstruct it and judge the image, as `ctcli reconstruct` does.

    A verdict other than `good` is also raised as a warning.

    Args:
        scan: A `Scan`, or anything that `load_scan` takes.
        model: A name from `ctcli models`, a function `f(A, y)` of one sinogram, or a torch module
            that is called as `net(A, y)` on a batch. The default is that of `weights`, or anyview.
        weights: A weights file or a run's folder, from `train`.
        units: `hu`, or `mu` for attenuation per mm.
        repair: `auto` or True takes out the flaws that the data prove, and `none` or False takes
            the data as they are. A list from `rings`, `drift`, `outliers`, `hardening` and `metal`
            also takes out those without proof.
        quality: For anyview, `fast`, `default` or `best`.
        filter: For FBP, `ramp`, `shepp-logan`, `cosine`, `hamming` or `hann`.
        iterations: For an iterative method, the number of iterations.
        strength: For a TV method, a factor on the automatic weight.
        uncertainty: True also estimates each voxel's expected error, as `Result.uncertainty`. A
            file's name writes it there too. That takes two or three times as long.
        memory: The most GB that the job may take, beside what the program holds itself and the
            image that is returned. The default is most of what is free.
        dry_run: Only plan the job, from the scan's headers. The result has a `plan` and no image.
        shard: "K/N" solves every N-th chunk from the K-th on, and leaves them beside `output`. The
            same call without it joins them.
        settings: Flags in a file or a dictionary, or a run to repeat. The other keywords win.
        save_settings: A YAML file to write the record to.
        output: A file to write the slices to as they are solved, for an image too large to keep.
        force, window, like, series, dtype: As in `Result.save`.
        geometry, dataset, counts, flat, dark, projections, center, remove_rings, bin, slices,
            take_views, photons, electronic_noise, views, size, arc, start_angle, pixel_size,
            detector_count, detector_spacing, detector_offset, raw, rotate_frames, flip_frames,
            crop_rows, crop_columns, drop_views, invert, angles, align, by_slice, region, preview:
            As in `load_scan`. They override those with which a `Scan` was loaded.
        device: `auto`, `cpu`, `cuda`, `mps` or a torch device.
        backend: The projector's implementation.
        threads: The CPU threads for this call. The default is PyTorch's number.

    Returns:
        The `Result`.

    >>> import ctcli
    >>> scan = ctcli.simulate("sample", views=64, size=128, photons=1e5)
    >>> result = ctcli.solve(scan, model="anyview", units="mu")
    >>> result.image.shape, result.verdict
    ((1, 128, 128), 'good')
    >>> ctcli.solve(scan, model=lambda A, y: A.fbp(y, "hann")).image.shape
    (1, 128, 128)
    """
    typed = changed_keywords(solve, locals()) | passed_keywords()
    with inputs.continuing() as read:
        saved = SettingsFile.read(settings.record if isinstance(settings, Result) else settings)
        source = Path(scan) if isinstance(scan, str | os.PathLike) else None
        given = saved.under(overriding(flags_of(scan), typed), source)
        given = naming.filled(given, source) if source else given
        flags = Solving.of(given)
        destination = _checked_outputs(output, flags)
        with runtime.computing(flags.device, flags.threads) as where:
            job = Job(
                _method_of(flags, where), where, flags.backend, flags.memory and 1e9 * flags.memory
            )
            part = None if shard is None else Shard.of(shard)
            result = Request(scan_of(scan, given), job, flags, destination, part, read).run()
        if not result.verdict:
            return result
        saved.compare(result.record, typed)
        if flags.save_settings:
            result.save_settings(flags.save_settings, force=flags.force)
        return result


def _method_of(flags: Solving, device: torch.device) -> Method:
    """The method that the flags name, with its options."""
    method = load_method(flags.model, device, flags.weights)
    method = replace(method, with_uncertainty=bool(flags.uncertainty))
    return method.with_options(**flags.options(method.takes))


def _checked_outputs(output: PathName | None, flags: Solving) -> Destination | None:
    """Refuse, before the work starts, a file that could not be written."""
    if flags.save_settings:
        atomic.Target(flags.save_settings, flags.force).check()
    if isinstance(flags.uncertainty, str):
        uncertainty_files.check(flags, None if output is None else output_name(output))
    if output is None:
        if flags.like:
            raise InputError("--like applies to a file. Pass it with --output or to Result.save.")
        return None
    if flags.save_settings and Path(output).resolve() in (
        flags.save_settings.resolve(),
        *flags.save_settings.resolve().parents,
    ):
        raise InputError(f"{flags.save_settings}: --save-settings must lie outside the output.")
    how = flags.force, flags.units, flags.window, flags.like, flags.series, flags.dtype
    destination = Destination(output_name(output), *how)
    destination.check_for_run(flags.dry_run)
    return destination
