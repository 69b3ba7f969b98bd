"""Finding metal: small, very dense parts, behind which the beam hardens or starves.

No curvature suits both the metal and the body around it, so such a scan is never straightened.
The solver takes the metal out instead, as `metal_trace` describes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.imaging.volume import Array
from ctcli.measured.pilot import Sketch
from ctcli.measured.repairs import hardening
from ctcli.measured.repairs.finding import Finding, Sample, Sinogram, Status
from ctcli.measured.repairs.metal_trace import DENSE, OF_PEAK, Trace
from ctcli.models.problem import Hints
from ctcli.projector import Projector

_THICK = 0.8  # the line integral of the metal alone, below which it hardly changes the spectrum
_BODY_SHARE = 0.25  # a share of the mass: with less around it, the dense part is the object itself
_SMALL = 0.15  # a share of the body's area, which metal takes up at most
# The least hardening that is repaired unasked, and its least multiple of its standard error. On
# 278 generated scans of dense pins under one energy, that multiple was never over 2.3.
_WEAKEST, _SIGMAS = 0.1, 4.0
_WIDEST_GRID = 256  # pixels a side, on which one row's metal is outlined
_SEARCHED_SIDE, _SEARCHED_BLUR = 80, 0.8  # pixels, which make a finished slice like a sketch
EVIDENCE = "The object holds metal, which can draw bands and streaks around it."
_REMAINDER = "The rays through the metal are only roughly corrected, so values near it may be off."


@dataclass(frozen=True)
class Metal:
    """The repair of metal in a body of this attenuation per mm."""

    body: float

    def apply(self, row: Sinogram) -> Sinogram:
        """The row as it is. No single row of a volume shows where the metal lies."""
        return row


def fit(sample: Sample, sketches: list[Sketch], ordered: bool = False) -> Finding:
    """Look for metal in a sketch of each row. It is found unless the views prove it harmless.

    It is repaired on the user's word, or where the views disagree as a hardened beam makes them.
    """
    bodies = [_body_around_metal(sketch) for sketch in sketches]
    found = [body for body in bodies if body]
    repair = Metal(float(np.median(found or [sketches[0].material])))
    if ordered:
        return Finding(Status.FOUND, "", repair, remainder=_REMAINDER)
    if not found:
        return Finding()
    for number, body in enumerate(bodies):
        # Of a cone beam's rows, only the first can lie in the orbit's plane.
        row = sample.rows[number]
        is_plane = not number or row.neighbours is None
        if body and is_plane and _hardens(replace(sample, rows=[row]), sketches[number], body):
            return Finding(Status.FOUND, EVIDENCE, repair, True, _REMAINDER)
    if bodies[0] and hardening.from_views(sample).is_ruled_out:
        return Finding(Status.SUSPECTED, EVIDENCE)
    return Finding(Status.FOUND, EVIDENCE, serious=True)


def simulated(water: float) -> Finding:
    """The finding for a scan into which `simulate` has put implants."""
    return Finding(Status.FOUND, EVIDENCE, Metal(water), True, _REMAINDER)


def without_metal(sample: Sample, finding: Finding) -> Sinogram:
    """The sample's first row as the solver will see it, if it is taken as a fan."""
    row, repair = sample.rows[0], finding.correction
    if not isinstance(repair, Metal):
        return row
    rays = (torch.from_numpy(values)[None] for values in (row.values, row.variance))
    trace = Trace.of(_on_field(sample.geometry), next(rays), next(rays), Hints(), repair.body)
    return row.changed(trace.data[0].numpy(), trace.variance[0].numpy()) if trace else row


def _hardens(sample: Sample, sketch: Sketch, body: float) -> bool:
    """Whether the views' sums prove that the beam hardens behind the first row's metal."""
    dense = sketch.image > OF_PEAK * sketch.image.max()
    metal = (sketch.image - body).clip(min=0) * scipy.ndimage.binary_dilation(dense)
    projector = Projector(sample.geometry.with_parts(sketch.pilot.geometry.grid))
    found = hardening.behind(sample, projector(metal))
    return found.strength > max(_WEAKEST, _SIGMAS * found.error)


def _on_field(geometry: Geometry) -> Projector:
    side = min(round(geometry.field_width / geometry.ray_spacing), _WIDEST_GRID)
    pixel = geometry.fitted_pixel((side, side))
    return Projector(geometry.replace(image_size=side, pixel_size=pixel))


def shows_in(slices: Tensor, pixel: float) -> bool:
    """Whether the densest of some finished slices holds metal. Any orbit allows this test."""
    factor = max(1, max(slices.shape[1:]) // _SEARCHED_SIDE)
    small = functional.avg_pool2d(slices, factor, ceil_mode=True)
    image = scipy.ndimage.gaussian_filter(
        small[small.amax((1, 2)).argmax()].numpy(), _SEARCHED_BLUR
    )
    body, metal = _dense_part(image, np.ones(image.shape, bool))
    thickness = factor * pixel * min(metal.sum(axis).max() for axis in (0, 1))
    return bool(body and thickness > _THICK)


def _body_around_metal(sketch: Sketch) -> float:
    """The attenuation of a body that holds metal, or 0 if the sketch shows none."""
    body, metal = _dense_part(sketch.image * sketch.field, sketch.field)
    is_thick = body and sketch.projector(torch.from_numpy(metal)).amax(dim=1).median() > _THICK
    return body if is_thick else 0.0


def _dense_part(image: Array, field: NDArray[np.bool_]) -> tuple[float, Array]:
    """A body's attenuation and what its small, dense parts add to it, or 0 if it has none."""
    dense = image > OF_PEAK * image.max()
    near = scipy.ndimage.binary_dilation(dense, iterations=2)
    around = scipy.ndimage.binary_dilation(near, iterations=3) & ~near & field
    if not around.any() or image.max() <= 0:
        return 0.0, image
    body = float(np.median(image[around]))
    outside = image[~near].sum() + body * near.sum()
    if body <= 0 or image.max() < DENSE * body or outside < _BODY_SHARE * image.sum():
        return 0.0, image
    is_small = dense.sum() <= _SMALL * np.count_nonzero(image > body / 2)
    return body if is_small else 0.0, (image - body) * near
