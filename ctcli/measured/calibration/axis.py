"""Whether the rotation axis lies along the frames' rows, and not along their columns.

A turn moves nothing along its axis, so the sums across the axis are nearly the same in every view.
The sums along it swing to and fro.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctcli.base import progress
from ctcli.geometry import Floats, Geometry
from ctcli.imaging.scan import ScanData
from ctcli.imaging.volume import Array, spread_indices
from ctcli.measured.calibration import rotation
from ctcli.measured.consistency import harmonics
from ctcli.measured.frames.arranging import Frames
from ctcli.measured.sampling import bin_columns, binned_detector

_VIEWS, _SIDE = 48, 64  # of the thumbnails
_FEWEST_VIEWS, _FEWEST_ELEMENTS = 8, 16
_CLEARLY = 8.0  # times the other direction's swing, in power
_OVER_NOISE = 10.0  # times the power that noise and jitter would give
_NOTABLE = 0.02  # the swing as a share of the profile's own contrast, in amplitude


@dataclass(frozen=True)
class Thumbnails:
    """Line integrals (views, rows, columns) of some `views` by angle, binned by `factor`."""

    values: Array
    views: NDArray[np.int_]
    factor: int


def thumbnails(frames: Frames, counts: bool, angles: Any) -> Thumbnails | None:
    """A small copy of frames that are stored by view. `angles` are theirs, if any are listed."""
    pages = frames.pages
    if not pages or pages.shape[0] < _FEWEST_VIEWS or min(pages.shape[1:]) < _FEWEST_ELEMENTS:
        return None
    views, rows = spread_indices(pages.shape[0], _VIEWS), range(pages.shape[1])
    with suppress(TypeError, ValueError, IndexError):  # the geometry's own check names a mistake
        degrees = np.array(angles, np.float64)
        views = np.argsort(degrees if np.ptp(degrees) <= 360 else degrees % 360)[views].clip(
            max=views[-1]
        )
    factor = max(1, min(max(pages.shape[1:]) // _SIDE, min(pages.shape[1:]) // _FEWEST_ELEMENTS))

    def small(frame: NDArray[np.generic]) -> Array:
        values = np.asarray(frame, np.float32)
        if not np.isfinite(values).all():
            values = np.nan_to_num(values, posinf=0, neginf=0)
        return bin_columns(bin_columns(values, factor).T, factor).T

    in_order = progress.tracked(np.unique(views).tolist(), "finding the axis", len(views))
    read = {view: small(pages.read(view)) for view in in_order}
    values = np.stack([read[view] for view in views.tolist()])
    if not counts:
        return Thumbnails(values - np.percentile(values, 1), views, factor)
    values = values - small(np.stack([*map(frames.dark, rows)])) if frames.dark else values
    beam = small(np.stack([*map(frames.beam, rows)])) if frames.flat else np.percentile(values, 99)
    return Thumbnails(-np.log((values / np.maximum(beam, 1e-20)).clip(min=1e-3)), views, factor)


def is_horizontal(views: Array) -> bool:
    """Whether thumbnails in the order of their angles show the axis along their rows."""
    views = views.astype(np.float64) - views.mean(axis=(1, 2), keepdims=True, dtype=np.float64)
    (by_row, row_noise), (by_column, column_noise) = (_swing(views.mean(axis)) for axis in (2, 1))
    contrast = views.mean(axis=(0, 2)).var()
    least = max(_CLEARLY * max(by_column, column_noise), _OVER_NOISE * row_noise)
    return bool(by_row > max(least, _NOTABLE**2 * contrast))


def upright_turn(small: Thumbnails, geometry: Geometry) -> int:
    """The quarter turn, 90 or 270, after which the object turns as the upright `geometry` says."""
    rows = np.rot90(small.values, axes=(1, 2)).transpose(1, 0, 2)
    binned = binned_detector(geometry.with_views(small.views), small.factor)
    scan = ScanData("", binned, len(rows), rows.__getitem__)
    return 270 if rotation.turns_the_other_way(scan) else 90


def _swing(profiles: Floats) -> tuple[float, float]:
    """The power of the slow change from view to view, and that which fast changes would leave."""
    changes, count = profiles - profiles.mean(axis=0), len(profiles)
    terms = harmonics(np.linspace(0, np.pi, count), [0, 1, 2, 4] if count > 16 else [0, 1, 2])
    slow = terms @ np.linalg.lstsq(terms, changes, rcond=1e-6)[0]
    noise = np.mean(np.diff(changes - slow, axis=0) ** 2) / 2 * (terms.shape[1] - 2) / count
    return float(np.mean(slow**2)), float(noise)
