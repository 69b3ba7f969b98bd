"""A drawing of a scan's orbit and its grid, for `info --plot`."""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ctcli.base.errors import InputError
from ctcli.evaluation.figures import render
from ctcli.geometry import Floats, Geometry, Views
from ctcli.geometry.views import length
from ctcli.imaging.volume import spread_indices
from ctcli.io import atomic

_ENDINGS = (".png", ".svg", ".pdf")
_MOST_VIEWS = 3000
_PANELS = {"from above": (0, 1), "from the front": (0, 2)}
_SOURCE, _DETECTOR, _GRID = "#d55e00", "#0072b2", "#333333"


def check(path: Path, force: bool) -> None:
    """Refuse a drawing that could not be written."""
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: --plot writes {', '.join(_ENDINGS)}. Choose one of those.")
    atomic.Target(path, force).check()


def write(path: Path, geometry: Geometry, force: bool) -> None:
    """Draw the sources, the detector's path, the first view and the grid, from three sides."""
    check(path, force)
    figure = Figure((14, 4.8), layout=ConstrainedLayoutEngine(wspace=0.1))
    whole = figure.add_subplot(1, 3, 1, projection="3d")
    panels = [(whole, (0, 1, 2), f"{geometry.beam} beam, {geometry.views} views")]
    for number, (title, axes) in enumerate(_PANELS.items(), 2):
        panels.append((figure.add_subplot(1, 3, number), axes, title))  # type: ignore[arg-type]
    lines = _lines(geometry)
    for panel, shown, title in panels:
        for points, style in lines:
            panel.plot(*points[:, shown].T, **style)
        panel.set(
            title=title,
            **{f"{at}label": f"{'xyz'[a]} (mm)" for at, a in zip("xyz", shown, strict=False)},
        )
        if not (geometry.is_helix and shown == (0, 2)):  # its turns would lie on each other
            panel.set_aspect("equal", "datalim")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    atomic.write_bytes(path, render(figure, path.suffix, 110), force)


def _lines(geometry: Geometry) -> list[tuple[Floats, dict[str, object]]]:
    """Points in mm with the style of each line. A row of NaN breaks a line."""
    part = geometry.with_views(spread_indices(geometry.views, _MOST_VIEWS))
    views, gap = part.placed_views(), np.full((1, 3), np.nan)
    rows, columns = views.shape
    along = np.linspace(-0.5, columns - 0.5, 17)
    outline = views[:1].rays(np.repeat([-0.5, rows - 0.5], 17), [*along, *along[::-1]])[0]
    outline, source, middle = outline + views.source[0], views.source, views.middle
    corners = outline[[0, 16, 17, 33]]
    starts = np.tile(source[0], (4, 1))
    if geometry.beam == "parallel":  # it has no distances, so both ends are drawn near the grid
        reach = 2 * geometry.image_radius * _directions(views)
        outline, source, middle = outline + reach[0], middle - reach, middle + reach
        starts, corners = corners - reach[0], corners + reach[0]
    rays = np.concatenate([np.vstack([a, b, gap]) for a, b in zip(starts, corners, strict=True)])
    dots = {"marker": ".", "markersize": 3, "linewidth": 0.4}
    return [
        (source, {"color": _SOURCE, "label": "source", **dots}),
        (middle, {"color": _DETECTOR, "alpha": 0.4, "label": "detector's middle", **dots}),
        (rays, {"color": _SOURCE, "linewidth": 0.6, "linestyle": "--", "label": "view 0"}),
        (np.vstack([outline, outline[:1]]), {"color": _DETECTOR, "linewidth": 1.5}),
        (
            outline[:1],
            {"color": _DETECTOR, "marker": "s", "linestyle": "", "label": "its row 0, column 0"},
        ),
        (_box(geometry), {"color": _GRID, "linewidth": 1, "label": "grid"}),
    ]


def _directions(views: Views) -> Floats:
    rays = views.middle - views.source
    return rays / length(rays)[:, None]


def _box(geometry: Geometry) -> Floats:
    """The grid's twelve edges."""
    grid = geometry.grid
    ends = [
        (np.array([-0.5, axis.count - 0.5]) - axis.center) * axis.spacing if axis else np.zeros(2)
        for axis in (grid.columns, grid.rows, grid.slices)
    ]
    edges = []
    for axis, first, second in product(range(3), (0, 1), (0, 1)):
        for end in (0, 1):
            picks = np.roll([end, first, second], axis)
            edges.append([ends[n][pick] for n, pick in enumerate(picks)])
        edges.append([np.nan] * 3)
    return np.array(edges)
