"""Taking what lies around a box out of its data, so that the box can be solved alone.

The surroundings are known only coarsely. What their image leaves unexplained along a ray is
therefore added to that ray's variance.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctcli.geometry import Geometry
from ctcli.geometry.boxes import Box, Window, boxed
from ctcli.imaging.volume import Array
from ctcli.models.classical.tv import tv
from ctcli.models.methods import Method
from ctcli.projector import Projector
from ctcli.projector.cone import slabs
from ctcli.reconstruction.chunks import Chunk

# It solves the surroundings, whichever method solves the box. More iterations gain the box nothing.
METHOD = Method("tv", tv, tv.traits).with_options(iterations=30)  # type: ignore[attr-defined]
_UNEXPLAINED = 0.5  # the share of the squared residual that counts as variance
_NEAR = 5  # elements a side, over which that residual is averaged


def parts_seen(chunk: Chunk) -> dict[Chunk, Box]:
    """The coarse chunks that a chunk's rays may meet, each with the voxels that they may."""
    if not chunk.surroundings:
        return {}
    coarse = chunk.slab.geometry.with_parts(chunk.surroundings[0].slab.geometry.grid)
    seen = slabs.slices_seen(coarse, chunk.window().rows)
    parts = {
        piece: piece.kept.grown((0, 0, 0), Box(seen, *piece.kept[1:]))
        for piece in chunk.surroundings
    }
    return {piece: box for piece, box in parts.items() if box.voxels}


def project_surroundings(
    chunk: Chunk,
    window: Window,
    read: Callable[[Chunk, range], Array],
    operator: Callable[[Geometry], Projector],
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """The coarse image's projections in a window: of all of it, and of the part outside the box.

    `read` gives some slices of a coarse chunk, counted from its first.
    """
    slab, coarse = chunk.slab, chunk.surroundings[0].slab.geometry
    geometry = window.onto(slab.geometry).with_parts(coarse.grid)
    spans = chunk.solved.within(slab.voxels), slab.geometry.image_shape, coarse.image_shape
    inside = list(map(_shares, *spans))
    total, outside = (torch.zeros(geometry.data_shape, device=device) for _ in range(2))
    for piece, box in parts_seen(chunk).items():
        values = read(piece, box.within(piece.kept).slices)
        A = operator(boxed(geometry, box))
        projections = A(torch.from_numpy(values).to(device))
        total += projections
        along, down, across = (shares[cells] for shares, cells in zip(inside, box.cut, strict=True))
        if along.any() and down.any() and across.any():
            for plane, share in zip(values, along, strict=True):
                plane *= 1 - share * np.outer(down, across)
            del projections
            projections = A(torch.from_numpy(values).to(device))
        outside += projections
        del values, projections
    return total, outside


def _shares(cells: range, fine: int, coarse: int) -> Array:
    """The share of each of `coarse` cells that some of `fine` cells of the same length cover."""
    edges = np.arange(coarse + 1) * fine / coarse
    return (np.diff(edges.clip(cells.start, cells.stop)) * coarse / fine).astype(np.float32)


def subtract_surroundings(
    data: Tensor, variance: Tensor, total: Tensor, outside: Tensor, geometry: Geometry
) -> tuple[Tensor, float]:
    """Take the surroundings out of `data` in place. The tensors are (rows, views, columns).

    It returns the variances with the surroundings' error, which overwrite `total`, and the root
    mean square that the data had.
    """
    # The rays through one voxel share its error, so together they must not count for more than one.
    rays = geometry.pixel / geometry.ray_spacing * geometry.slice_spacing / geometry.row_pitch
    squares, factor = 0.0, _UNEXPLAINED * max(rays, 1)
    for y, noise, whole, rest in zip(
        *(v.unbind(1) for v in (data, variance, total, outside)), strict=True
    ):
        squares += float(y.square().sum())
        residual = (y - whole).square_()[None]
        near = functional.avg_pool2d(residual, _NEAR, 1, _NEAR // 2, count_include_pad=False)[0]
        # A ray that meets the object only inside the box has no error from outside it.
        share = (rest / whole.clamp(min=1e-6)).clamp_(0, 1)
        whole.copy_(noise + factor * share * (near - noise).clamp_(min=0))
        y -= rest
    return total, math.sqrt(squares / data.numel())
