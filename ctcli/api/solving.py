"""`ctcli.solve`: the whole job, from a scan's file to a judged image."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctcli.api.arguments import (
    ArrayLike,
    Device,
    FieldLike,
    GeometryLike,
    PathName,
    WindowLike,
    changed_keywords,
    noting_keywords,
    output_name,
    passed_keywords,
)
from ctcli.api.result import Result
from ctcli.api.scans import Scan, flags_of, prepared_scan, scan_of
from ctcli.base import inputs, progress, runtime
from ctcli.base.errors import InputError
from ctcli.flags.orders import RepairChoice
from ctcli.flags.solving import Solving, Tuning, overriding
from ctcli.imaging.units import to_hu
from ctcli.imaging.volume import Array
from ctcli.io import atomic, naming
from ctcli.io.images import Destination
from ctcli.models.methods import Method, Model, load_method
from ctcli.reconstruction import records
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
    memory: float | None = None,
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
    bin: int | None = None,
    slices: str | slice | range | None = None,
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
        memory: The GB within which a volume is solved. The default is most of what is free.
        settings: Flags in a file or a dictionary, or a run to repeat. The other keywords win.
        save_settings: A YAML file to write the record to.
        output: A file to write the slices to as they are solved, for an image too large to keep.
        force, window, like, series, dtype: As in `Result.save`.
        geometry, dataset, counts, flat, dark, projections, center, remove_rings, bin, slices,
            take_views, photons, electronic_noise, views, size, arc, start_angle, pixel_size,
            detector_count, detector_spacing, detector_offset, raw, rotate_frames, flip_frames,
            crop_rows, crop_columns, drop_views, invert, angles, align: As in `load_scan`. They
            override those with which a `Scan` was loaded.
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
            result = _run(scan_of(scan, given), job, flags, destination, read)
        saved.compare(result.record, typed)
        if flags.save_settings:
            result.save_settings(flags.save_settings, force=flags.force)
        return result


def _method_of(flags: Solving, device: torch.device) -> Method:
    """The method that the flags name, with its options."""
    options = {key: getattr(flags, key) for key in Tuning.model_fields}
    return load_method(flags.model, device, flags.weights, **options)


def _checked_outputs(output: PathName | None, flags: Solving) -> Destination | None:
    """Refuse, before the work starts, a file that could not be written."""
    if flags.save_settings:
        atomic.Target(flags.save_settings, flags.force).check()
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
    destination.check()
    return destination


def _run(
    scan: Scan, job: Job, flags: Solving, destination: Destination | None, read: inputs.Inputs
) -> Result:
    prepared = prepared_scan(scan, flags.repair).with_views(flags.take_views)
    record = records.at_start(flags.changed(**flags_of(scan)), job.method, prepared)
    if flags.save_settings:  # again, now that the inputs are known
        atomic.Target(flags.save_settings, flags.force).check()
    solved, judge = job.run(prepared, flags.units)

    def slices() -> Iterator[Array]:
        for done, values in enumerate(solved, 1):
            if done == prepared.slices:  # a writer need not ask for more than the last slice
                record.update(records.at_end(prepared, judge.verdict))
            yield to_hu(values, prepared.scan.water) if flags.units == "hu" else values

    arrays: dict[str, Array] = {}
    with closing(solved):
        if destination:
            destination.write(prepared.scan, job.method.name, slices(), lambda: json.dumps(record))
        else:
            plane = np.dtype((np.float32, prepared.scan.geometry.image_size))
            arrays["image"] = np.fromiter(slices(), plane, prepared.slices)
    (progress.doubt if judge.verdict.faults else progress.say)(f"{scan.name}: {judge.verdict}")
    return Result(arrays, scan.geometry, record, judge.verdict, prepared.scan.without_data(), read)
