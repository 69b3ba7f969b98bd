"""Whether the views see the object from every direction."""

import numpy as np

from ctcli.geometry import Geometry
from ctcli.geometry.views import length
from ctcli.imaging.volume import spread_indices
from ctcli.measured.verdict.grades import Fault
from ctcli.projector.redundancy import coverage
from ctcli.projector.sampling import Sampling

_RIM = 0.7  # a share of the object's radius: lines further out are too short to matter
_FEWEST_STEPS = 1.5  # between views: a narrower wedge is only a frame that was left out
_NARROWEST = 4.0  # degrees
_WIDEST_STEP = 40.0  # degrees between directions: past this, every gap is a missing wedge
_PROBED_SLICES, _NORMALS, _MOST_RAYS = 17, 1000, 720
# Between a plane and its nearest ray, so many degrees over the views are allowed, within limits.
_GAP_VIEWS, _WIDEST_GAP = 400.0, (10.0, 20.0)


def missing_directions(geometry: Geometry, distance: float) -> float:
    """The number of degrees, out of 180, with no measured line at `distance` mm from the axis."""
    angles, seen = geometry.view_angles(), geometry.ray_distances()
    fan = np.degrees(np.arcsin(distance / geometry.source_distance))
    # The ray on the other side of the axis measures the same line from the opposite direction.
    sides = ((angles - fan, seen[-1] >= distance), (angles + fan + 180, seen[0] <= -distance))
    directions = np.concatenate([side for side, measured in sides if measured] or [angles])
    turn = coverage(directions)
    missing, step = 360 - turn.widths.sum(), coverage(angles).widths.sum() / len(angles)
    wide = missing > len(turn.stretches) * max(_FEWEST_STEPS * step, _NARROWEST)
    return float(missing / 2) if wide and not turn.closed else 0.0


def check_coverage(geometry: Geometry, radius: float) -> list[Fault]:
    """The faults in angular coverage for an object that reaches `radius` mm from the axis."""
    radius = min(radius, geometry.field_width / 2)
    middle, rim = (missing_directions(geometry, distance) for distance in (0.0, _RIM * radius))
    directions = Sampling.of(geometry).directions
    if middle or rim:
        where = "" if middle else " in the object's outer part"
        text = (
            f"No view measured {middle or rim:.0f} of the 180 degrees of directions{where}. Edges "
            "that run in those directions are blurred or made up."
        )
    elif geometry.beam == "parallel" and 180 / directions > _WIDEST_STEP:
        text = f"The views have only {directions} directions, which cannot settle an image."
    elif 180 / geometry.views > _WIDEST_STEP:
        text = f"There are only {geometry.views} views, which cannot settle an image."
    else:
        return []
    return [Fault("doubtful", "coverage", text)]


def check_directions(geometry: Geometry, slices: range) -> list[Fault]:
    """The faults in coverage on any orbit, at points along the axis.

    A surface shows only if some ray grazes it (Tuy, 1983). On a helix, each slice has views of its
    own. On any other orbit, the grid's middle stands for all.
    """
    views, chosen = geometry.placed_views(), spread_indices(len(slices), _PROBED_SLICES)
    indices = np.array(slices)[chosen] if geometry.is_helix else np.array([geometry.slice_center])
    points = np.outer((indices - geometry.slice_center) * geometry.slice_spacing, [0, 0, 1])
    if geometry.is_offset and geometry.is_helix:  # every view sees the axis, and half see the rest
        aside = geometry.field_width / 4 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
        points, indices = (points[:, None] + aside).reshape(-1, 3), np.repeat(indices, 4)
    turn, rise = np.arange(_NORMALS) * np.pi * (3 - 5**0.5), np.linspace(0, 1, _NORMALS)
    normals = np.stack([np.cos(turn), np.sin(turn), 0 * turn]) * np.sqrt(1 - rise**2)
    normals[2], gaps = rise, []
    for point, seeing in zip(points, views.see(points).T, strict=True):
        rays = (point - views.source[seeing])[:: int(seeing.sum()) // _MOST_RAYS + 1]
        sines = np.abs(rays / length(rays)[:, None] @ normals).min(axis=0, initial=1)
        allowed = np.clip(_GAP_VIEWS / max(len(rays), 1), *_WIDEST_GAP)
        gap = round(np.degrees(np.arcsin(sines.max())))
        gaps.append(gap if gap > allowed else 0)
    if not any(gaps):
        return []
    where = "the object"
    if geometry.is_helix and not all(gaps):
        where = f"some slices, such as number {int(indices[np.argmax(gaps)])},"
    text = (
        f"No ray crosses {where} within {max(gaps):.0f} degrees of certain planes. Edges that lie "
        "in those planes are blurred or made up."
    )
    if min(gaps) == 90:
        text = "No view sees the middle of the grid. Check the geometry's origin and its units."
    return [Fault("doubtful", "coverage", text)]
