"""Metal: small, very dense parts, behind which the beam hardens or starves.

No curvature suits both the metal and the body around it, so such a scan is never straightened by
itself. On the user's word, the rays through the metal are interpolated from those beside them
(Kalender, Hebel and Ebersberger, 1987), and the metal is put back as one energy would see it.
"""

from dataclasses import dataclass

import numpy as np
import scipy
import torch

from ctcli.geometry import Geometry
from ctcli.measured.pilot import Sketch
from ctcli.measured.repairs import hardening
from ctcli.measured.repairs.finding import Finding, Sample, Sinogram, Status
from ctcli.measured.repairs.outliers import fill
from ctcli.projector import Projector

_DENSE = 4.5  # times the body's attenuation. Bone in soft tissue stays below that.
_THICK = 0.8  # the line integral of the metal alone, below which it hardly changes the spectrum
_BODY_SHARE = 0.25  # a share of the mass: with less around it, the dense part is the object itself
_SMALL = 0.15  # a share of the body's area, which metal takes up at most
_OF_PEAK = 0.3  # a share of the densest value, so that a streak is not taken for metal
_WIDEST_GRID = 512  # pixels a side, on which the metal is outlined


@dataclass(frozen=True)
class TraceInterpolation:
    """A correction that interpolates the rays through anything denser than `threshold` per mm."""

    projector: Projector
    threshold: float

    def apply(self, row: Sinogram) -> Sinogram:
        image = self.projector.fbp(row.values, "hann")
        metal = image > max(self.threshold, _OF_PEAK * image.max())
        if not metal.any():
            return row
        margin = scipy.ndimage.binary_dilation(metal, iterations=2).astype(np.float32)
        trace = self.projector(margin) > self.projector.geometry.pixel / 4
        body, variance = fill(row.values, trace)
        dense = self.projector((image - self.projector.fbp(body, "hann")).clip(min=0) * metal)
        # Each ray is distrusted by its whole path through the metal. Less leaves bands.
        return row.changed(body + dense, row.variance + variance + dense**2)


def fit(sample: Sample, sketches: list[Sketch], ordered: bool = False) -> Finding:
    """Look for metal in a sketch of each row. It is found unless the views prove it harmless."""
    bodies = [body for sketch in sketches if (body := _body_around_metal(sketch))]
    if ordered:
        body = min(bodies or [sketches[0].material])
        correction = TraceInterpolation(_on_field(sample.geometry), _DENSE * body)
        remainder = "The rays through the metal are made up, so detail beside it may be lost."
        return Finding(Status.FOUND, "", correction, remainder=remainder if bodies else "")
    if not bodies:
        return Finding()
    text = "The object holds metal, which can draw bands and streaks around it."
    if _body_around_metal(sketches[0]) and hardening.from_views(sample).is_ruled_out:
        return Finding(Status.SUSPECTED, text)
    return Finding(Status.FOUND, text, serious=True)


def _on_field(geometry: Geometry) -> Projector:
    side = min(round(geometry.field_width / geometry.ray_spacing), _WIDEST_GRID)
    pixel = geometry.fitted_pixel((side, side))
    return Projector(geometry.replace(image_size=side, pixel_size=pixel))


def _body_around_metal(sketch: Sketch) -> float:
    """The attenuation of a body that holds metal, or 0 if the sketch shows none."""
    image = sketch.image * sketch.field
    dense = image > _OF_PEAK * image.max()
    near = scipy.ndimage.binary_dilation(dense, iterations=2)
    around = scipy.ndimage.binary_dilation(near, iterations=3) & ~near & sketch.field
    if not around.any() or image.max() <= 0:
        return 0.0
    body = float(np.median(image[around]))
    outside = image[~near].sum() + body * near.sum()
    if body <= 0 or image.max() < _DENSE * body or outside < _BODY_SHARE * image.sum():
        return 0.0
    if dense.sum() > _SMALL * np.count_nonzero(image > body / 2):
        return 0.0
    thickness = sketch.projector(torch.from_numpy((image - body) * near)).amax(dim=1).median()
    return body if thickness > _THICK else 0.0
