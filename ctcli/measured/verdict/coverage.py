"""Whether the views see the object from every direction."""

import numpy as np

from ctcli.geometry import Geometry
from ctcli.measured.verdict.grades import Fault
from ctcli.projector.redundancy import coverage
from ctcli.projector.sampling import Sampling

_RIM = 0.7  # a share of the object's radius: lines further out are too short to matter
_FEWEST_STEPS = 1.5  # between views: a narrower wedge is only a frame that was left out
_NARROWEST = 4.0  # degrees
_WIDEST_STEP = 40.0  # degrees between directions: past this, every gap is a missing wedge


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
