"""Telling which of a measurement's axes is which, and whether they suit its geometry."""

from typing import Any

import numpy as np

from ctcli.base import progress
from ctcli.base.errors import InputError, warn
from ctcli.flags.reading import Reading
from ctcli.geometry import Floats, documents
from ctcli.imaging.volume import spread_indices
from ctcli.io.measurement import Measurement, Stack
from ctcli.measured.fitting import views_in, whole_number

_LAYOUTS = (
    " An array is taken as (views, detectors), (detectors, views) or (slices, views, detectors). "
    "With --projections, each page is a projection."
)
_LISTS = ("angles", "vectors", "matrices")


def laid_out(
    measurement: Measurement, given: dict[str, Any], how: Reading
) -> tuple[Stack, Stack | None]:
    """The data as (slices, views, detectors), and by view too if they are stored like that.

    `given` are the geometry's keys as far as anything states them.
    """
    data, name = measurement.data, measurement.name
    views = whole_number(given.get("views")) if how.views else views_in(given)
    if measurement.projections:
        return data.transposed(), data.for_pass()
    sizes = [whole_number(given.get(key)) for key in ("detector_count", "detector_rows")]
    count, stated_rows = sizes[::-1] if (how.rotate_frames or 0) % 180 else sizes
    slices, rows, columns = data.shape
    # Whoever turns frames has projections, unless the number of views says otherwise.
    has_frames = (how.rotate_frames or how.flip_frames) and not measurement.description
    projections = how.projections or bool(has_frames and views in (None, slices) and slices > 1)
    turned = False
    if not measurement.ordered:
        turned = projections or (
            slices > 1 and slices == views != rows and count in (None, columns) and views != columns
        )
        turned = turned or (views is None and _shows_projections(measurement))
        if documents.is_volume(given) and not (turned or measurement.description):
            turned = _cone_projections(measurement, views, stated_rows)
        if turned:
            if measurement.streamed:
                raise InputError(
                    f"{name}: a stack of projections cannot flow slice by slice. Name the file "
                    "instead."
                )
            return data.transposed(), data.for_pass()
        if _is_detectors_first(measurement, views, count):
            progress.say(
                f"{name}: the array is laid out as (detectors, views), so it is transposed."
            )
            data = data.rearranged(np.transpose)
        elif rows == columns and measurement.description is None:
            warn(
                f"{name}: the array is square, so its shape cannot show its layout. It is read as "
                "(views, detectors)."
            )
    return data, None


def fits(shape: tuple[int, ...], given: dict[str, Any]) -> bool:
    """Whether (rows, views, columns) has the detector's size, as far as that is stated."""
    sizes = (whole_number(given.get(key)) for key in ("detector_rows", "detector_count"))
    return all(size in (None, own) for size, own in zip(sizes, shape[::2], strict=True))


def check_shape(
    measurement: Measurement, shape: tuple[int, int, int], source: str, given: dict[str, Any]
) -> None:
    """Refuse data that are not of the size that `source` states, and name the difference."""
    (rows, views, columns), name = shape, measurement.name
    stored = " x ".join(map(str, measurement.data.shape))
    read = f"{name}: its {stored} values are read as "
    read += f"{rows} rows, {views} views and {columns} detectors"
    layout = "" if measurement.ordered or measurement.projections else _LAYOUTS
    if not fits(shape, given) and fits(shape[::-1], given) and "detector_rows" in given:
        raise InputError(
            f"{read}, and {source} has the rows and the columns the other way round. "
            "Try --rotate-frames 90."
        )
    if (count := whole_number(given.get("detector_count"))) not in (None, columns):
        raise InputError(
            f"{read}, and {source} has {count} detectors. Pass --detector-count {columns} with "
            f"their --detector-spacing, or correct the geometry.{layout}"
        )
    if (count := whole_number(given.get("detector_rows"))) not in (None, rows):
        raise InputError(
            f"{read}, and {source} has {count} detector rows. Correct the geometry.{layout}"
        )
    key = next((key for key in _LISTS if isinstance(given.get(key), list)), None)
    listed = key and (given.get("views") != views or key != "angles")
    if (count := views_in(given) if listed else whole_number(given.get("views"))) not in (
        None,
        views,
    ):
        stated = f"{count} {key} are listed" if listed else f"{count} views are stated"
        raise InputError(f"{read}, and {stated}. Correct that, or the scan.{layout}")


def _cone_projections(measurement: Measurement, views: int | None, rows: int | None) -> bool:
    """Whether a cone beam's pages are projections: by their number, or else by their values.

    Every projection sees the whole object, so their sums differ far less than the rows' do.
    """
    pages, lines, _ = measurement.data.shape
    as_rows, as_views = (
        shape == (rows or shape[0], views or shape[1]) for shape in ((pages, lines), (lines, pages))
    )
    if as_rows != as_views or measurement.streamed or not as_rows:
        return as_views and not as_rows
    chosen = spread_indices(pages, 12).tolist()
    planes = (_finite_plane(measurement, page) for page in chosen)
    across = np.linspace(-1, 1, measurement.data.shape[2])
    moments = np.array([[p.mean(axis=1), (p * across).mean(axis=1)] for p in planes])
    sums, swings = moments[:, 0], moments[:, 1]
    by_line, by_page = sums.mean(axis=0).std(), sums.mean(axis=1).std()
    # An object that is the same at every height shows the views only by swinging to and fro.
    swing_by_line, swing_by_page = swings.std(axis=1).mean(), swings.std(axis=0).mean()
    if max(swing_by_line, swing_by_page) > max(
        by_line, by_page, 3 * min(swing_by_line, swing_by_page)
    ):
        return bool(swing_by_page > swing_by_line)
    return bool(by_line > by_page)


def _finite_plane(measurement: Measurement, index: int) -> Floats:
    plane = measurement.data.for_pass().read(index)
    return np.nan_to_num(plane.astype(np.float64), posinf=0, neginf=0)


def _shows_projections(measurement: Measurement) -> bool:
    """Whether the pages have the shape of the flat field, which is one projection's."""
    (pages, *plane), flat = measurement.data.shape, measurement.flat or measurement.named_field
    return flat is not None and list(flat.shape[1:]) == plane and flat.shape[0] != pages > 8


def _is_detectors_first(measurement: Measurement, views: int | None, count: int | None) -> bool:
    """By the shape where the geometry settles it, and otherwise by the values.

    Every view sees the whole object, so the sum along the detector hardly changes between views.
    """
    slices, rows, columns = measurement.data.shape
    fits, fits_transposed = (
        shape == (views or shape[0], count or shape[1])
        for shape in ((rows, columns), (columns, rows))
    )
    settled = measurement.description or measurement.flat or measurement.named_field
    if not (fits and fits_transposed) or settled:
        return fits_transposed and not fits
    plane = _finite_plane(measurement, 0 if measurement.streamed else slices // 2)
    return min(rows, columns) > 8 and bool(plane.mean(axis=1).std() > 8 * plane.mean(axis=0).std())
