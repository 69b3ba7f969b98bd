"""The memory and the time that a method takes for a chunk. `benchmarks/large.py` checks both."""

import math
import time
from dataclasses import dataclass
from functools import cache

import torch
from torch.nn import functional

from ctcli.base import runtime
from ctcli.geometry import Geometry
from ctcli.geometry.boxes import Box
from ctcli.models.methods import Method
from ctcli.projector.cone.fdk import RAYS_AT_ONCE
from ctcli.projector.helix.weighted_fbp import HELD_RAYS

# Bytes for each ray of one detector row: the kernels' tables, and what making them takes.
_TABLES, _SLICE_TABLES = 160, 250
_SLICE_BUFFERS = 4  # copies of a slice, which its kernels pad and turn
_RESAMPLED = 3  # further copies of the rays, where a detector that is not upright is resampled
_FACES = 0.08e9  # the planes of the kernel for any view
_CONTINUED = 4  # further copies of the rays, while the first guess at a cut object is made
_AROUND = 1  # a box's variances, with the error of its surroundings
_PLANE_PIXELS = 2**18  # the fewest that a network takes from a volume at a time
# The plain tensor kernels hold two padded copies of the volume and two of the rays, and this many
# values for each pixel and slice that one view's rays sample.
_TENSOR_VOLUMES, _TENSOR_SINOGRAMS, _TENSOR_SAMPLES = 2, 1, 3
_STREAMED_VOLUMES, _STREAMED_COPIES, _REBINNED_COPIES = 2, 3, 3

# Seconds on one core of a 2020s processor with AVX2: for a voxel and a view in a forward plus back
# projection, for a ray's filter, for a voxel's arithmetic, and for a pixel and a view of a slice.
_PAIR, _FILTER, _VOXEL, _SLICE_PAIR = 4.5e-10, 3e-8, 1.2e-8, 9e-10
_FREE_KERNEL = 2.2  # times that, for a detector that is not upright
_PROBE_PIXELS = 4e4  # of anyview's U-Net, which take as long as `_convolution_seconds`


@dataclass(frozen=True)
class Size:
    """What a chunk's costs depend on: its voxels, and its rays as (rows, views, columns)."""

    geometry: Geometry  # of the whole scan
    box: Box
    rays: tuple[int, int, int]
    is_cut: bool = False
    is_surrounded: bool = False

    @property
    def seeing(self) -> float:
        """The number of views that see a voxel."""
        g = self.geometry
        height = len(self.box.slices) * g.slice_spacing
        return self.rays[1] * (min(2 * g.collimation / height, 1) if g.is_helix else 1)


@dataclass(frozen=True, eq=False)
class Costs:
    """A method on a device. With `is_streamed` it is FDK, which holds a few views at a time."""

    method: Method
    device: torch.device
    is_streamed: bool = False
    real_detector: bool = False

    def bytes(self, size: Size) -> float:
        """The most memory that solving and judging a chunk takes."""
        cost, (rows, views, columns) = self.method.traits.cost, size.rays
        voxels, area = size.box.voxels, math.prod(size.box.shape[1:])
        columns *= 2 if size.is_cut and not self.method.traits.takes_first_guess else 1
        rays = rows * views * columns
        if not size.geometry.detector_rows:
            if size.geometry.pixel > 1.5 * size.geometry.ray_spacing:
                voxels = max(voxels, min(16 * area, cost.refined_pixels) * len(size.box.slices))
            held = (cost.volumes + _SLICE_BUFFERS) * voxels + cost.sinograms * rays
            held += (
                cost.planes * self.method.capacity**0.5 * max(voxels, rays * self.method.learned)
            )
            held += min(cost.kept_values, views * area)
            return 4 * held + _SLICE_TABLES * views * columns
        volumes, sinograms, fixed = cost.volumes, cost.sinograms, _TABLES * views * columns * 1.0
        if self.is_streamed:
            volumes, sinograms = _STREAMED_VOLUMES, _STREAMED_COPIES
            if size.geometry.is_helix:
                sinograms += _REBINNED_COPIES * min(1, HELD_RAYS / rays)
            rays = min(rays, HELD_RAYS if size.geometry.is_helix else RAYS_AT_ONCE)
            fixed += _SLICE_TABLES * views * columns
        else:
            sinograms += _CONTINUED * (size.is_cut and self.method.traits.takes_first_guess)
            fixed += 4 * cost.planes * max(area, min(voxels, _PLANE_PIXELS))
            fixed += 4 * min(cost.kept_values, min(views, 16) * voxels)
        sinograms += _AROUND * size.is_surrounded
        if not _is_upright(size.geometry):
            sinograms, fixed = sinograms + _RESAMPLED, fixed + min(_FACES, 16 * rays)
        if self.device.type != "cpu":
            volumes += _TENSOR_VOLUMES + cost.on_a_gpu
            volumes += _TENSOR_SAMPLES * columns * max(size.box.shape[1:]) / area
            sinograms += _TENSOR_SINOGRAMS
        return 4 * (volumes * voxels + sinograms * rays) + fixed

    def work(self, size: Size) -> tuple[float, float]:
        """The seconds of one core for everything but a network, and the pixels that one sees."""
        cost, options = self.method.traits.cost, self.method.options
        voxels, rays = size.box.voxels, math.prod(size.rays)
        each = _PAIR * (1 if _is_upright(size.geometry) or self.is_streamed else _FREE_KERNEL)
        each = each if size.geometry.detector_rows else _SLICE_PAIR
        pair = voxels * (size.seeing * each + _VOXEL) + rays * _FILTER
        effort = options.get("iterations", cost.iterations)
        effort *= cost.qualities.get(options.get("quality", ""), 1)
        passes = cost.passes * self.method.capacity
        if size.geometry.detector_rows:
            passes *= cost.real_passes if self.real_detector else 1
            return effort * cost.pairs * pair, effort * passes * voxels
        return effort * (cost.slice_pairs or cost.pairs) * pair, effort * passes * voxels

    def seconds(self, size: Size) -> float:
        """The time that solving a chunk takes on this machine's CPU."""
        seconds, pixels = self.work(size)
        network = pixels and pixels / _PROBE_PIXELS * _convolution_seconds(torch.get_num_threads())
        return seconds / torch.get_num_threads() ** 0.9 + network


def _is_upright(geometry: Geometry) -> bool:
    return not (geometry.detector_tilt or geometry.axis_tilt or geometry.vectors)


@cache
@torch.no_grad()
def _convolution_seconds(threads: int) -> float:
    """The time of a small convolution. Processors differ severalfold in it, so it is measured."""
    kind, times = runtime.layer_type(torch.device("cpu")), []
    x = torch.zeros(1, 48, 128, 128, dtype=kind).to(memory_format=torch.channels_last)
    weights = torch.zeros(48, 48, 3, 3, dtype=kind).to(memory_format=torch.channels_last)
    for _ in range(5):
        began = time.perf_counter()
        functional.conv2d(x, weights, padding=1)
        times.append(time.perf_counter() - began)
    return min(times)
