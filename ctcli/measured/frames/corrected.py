"""Projections that a clinical scanner has already corrected, and turned into line integrals."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ctcli.base.errors import InputError
from ctcli.flags.reading import Reading
from ctcli.imaging.by_view import ByView, Reader
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, finite
from ctcli.io.measurement import Corrected, Stack
from ctcli.measured.frames.arranging import Frames, Selection
from ctcli.measured.sampling import bin_columns
from ctcli.measured.smoothing import running_mean

_FOR_FRAMES = ("counts", "flat", "dark", "invert", "rotate_frames", "flip_frames")
_SMOOTHED = 5  # elements, so that a ray's own noise does not decide how far it is trusted


def check_flags(name: str, how: Reading) -> None:
    """Refuse the flags that apply only to a lab's frames."""
    if given := [key for key in _FOR_FRAMES if np.any(getattr(how, key))]:
        raise InputError(
            f"{name}: it holds corrected line integrals in a known geometry. Leave out "
            f"--{given[0].replace('_', '-')}."
        )


def as_corrected(scan: ScanData, frames: Frames, kept: Selection, known: Corrected) -> ScanData:
    """The part `kept` of the projections. No view is read yet."""
    pages, photons, binned = frames.part(kept).pages, known.photons, kept.columns.step
    columns, rays = slice(kept.columns.start, kept.columns.stop), binned * kept.rows.step
    assert pages

    @lru_cache(maxsize=1)
    def page(view: int) -> Array:
        return finite(
            pages.read(int(np.searchsorted(kept.views, view))), f"{scan.name}, view {view}"
        )

    def variance(view: int) -> Array:
        assert photons
        beam: Any = photons(view)[columns]
        beam = bin_columns(beam, binned) * rays if rays > 1 else beam
        counts = beam * np.exp(-running_mean(page(view), _SMOOTHED).clip(min=-5))
        return np.asarray(1 / counts.clip(min=1), np.float32)

    variances: Any = ByView(variance, kept.views, _by_row) if photons and not scan.noise else None
    scan = replace(
        scan,
        geometry=kept.geometry(scan.geometry),
        slices=len(kept.rows),
        source=ByView(page, kept.views, _by_row),
        variance=variances,
        digest=lambda: known.digest,
    )
    return replace(scan, corrected=True, water=known.water, height=known.height)


def _by_row(page: Reader, views: int) -> Reader:
    rows, columns = page(0).shape
    return Stack((views, rows, columns), page).transposed().read
