"""Taking metal out of a scan before it is solved, and putting it back into the image afterwards.

The rays through the metal, which are called its trace, are replaced by those of a quick image of
the body, and are then hardly trusted. This is the idea of normalised metal artifact reduction
(Meyer et al., 2010), on the scan's own operator, so it serves every orbit and every method.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import progress
from ctcli.models.classical.tv import tv
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector

DENSE = 4.5  # times the body's attenuation. Bone in soft tissue stays below that.
OF_PEAK = 0.3  # a share of the densest value, so that a streak is not taken for metal
_NEAR = 9  # the side of the cube of voxels in which that value is looked for
_ITERATIONS = 40
_DENSE_VIEWS = 0.5  # directions for each pixel of the width, from which FBP shows the metal well
_AIR, _BONE = 0.4, 1.35  # times the body's attenuation: what lies between is soft tissue
# A replaced ray may be off by as much of the body as the metal displaces, and by so many pixels
# more. A third of that distrust, or three times as much, costs 0.3 to 0.6 dB on ct/val.
_LEAST_PATH = 2.0


@dataclass(frozen=True)
class Trace:
    """A batch of systems without their metal, and the `metal` as an image that is 0 elsewhere."""

    data: Tensor
    variance: Tensor
    metal: Tensor
    noisiest: float  # as `Hints` has it

    @classmethod
    def of(
        cls, projector: Projector, data: Tensor, variance: Tensor, hints: Hints, body: float
    ) -> "Trace | None":
        """Find and replace the trace, in a body of this attenuation. None means there is none."""
        image = _sketch(projector, data, variance, hints)
        is_metal = image > (OF_PEAK * _largest_near(image, _NEAR)).clamp(min=DENSE * body)
        if not is_metal.any():
            return None
        around = _largest_near(is_metal.float(), 3)
        path = projector(around)
        trace = path > projector.sampling.pixel / 4
        filled, variance = _interpolated(data, trace), _interpolated(variance, trace)
        noisiest = float(variance.amax(-1).mean())
        variance += (body * (path + _LEAST_PATH * projector.sampling.pixel) * trace) ** 2
        del path
        guess = None if hints.first_guess is None else hints.first_guess.clamp(max=_BONE * body)
        hints = replace(hints, first_guess=guess, noisiest=noisiest)
        prior = _sketch(projector, filled, variance, hints)
        if _is_dense(projector):  # flattening the soft tissue takes out FBP's streaks
            prior = torch.where(prior > _BONE * body, prior, body * (prior > _AIR * body))
        filled = projector(prior)
        filled += _interpolated(data - filled, trace)
        metal = image * around * (image > DENSE * body / 2)
        return cls(torch.where(trace, filled, data), variance, metal, noisiest)

    def put_back(self, images: Tensor) -> Tensor:
        """The images of `data`, with the metal in them."""
        return torch.where(self.metal > 0, self.metal, images)


def _is_dense(projector: Projector) -> bool:
    sampling = projector.sampling
    is_whole = sampling.arc >= 180 and not sampling.axis_tilt
    return is_whole and sampling.effective_directions >= _DENSE_VIEWS * sampling.width


def _sketch(projector: Projector, data: Tensor, variance: Tensor, hints: Hints) -> Tensor:
    """A quick image in attenuation per mm, by FBP where the views allow it."""
    if _is_dense(projector):
        return projector.fbp(data, "hann")
    problem = Problem.of(projector, data, variance, hints)
    with progress.watched(lambda fraction: None):
        return problem.attenuation(tv(problem, _ITERATIONS))


def _largest_near(images: Tensor, width: int) -> Tensor:
    """Each voxel's largest neighbour in a square or a cube, which is found an axis at a time."""
    for axis in range(1, images.ndim):
        lines = images.movedim(axis, -1)
        largest = functional.max_pool1d(lines.flatten(0, -2), width, 1, width // 2)
        images = largest.view(lines.shape).movedim(-1, axis)
    return images.contiguous()


def _interpolated(rays: Tensor, gaps: Tensor) -> Tensor:
    """The rays with each gap filled by a line along the detector, between the rays beside it."""
    out, count = rays.clone(), rays.shape[-1]
    lines = (gaps.any(-1) & ~gaps.all(-1)).flatten().nonzero()[:, 0]
    places = torch.arange(count, device=rays.device)
    for some in lines.split(2**20 // count + 1):
        values, missing = out.view(-1, count)[some], gaps.reshape(-1, count)[some]
        before = places.masked_fill(missing, -1).cummax(1).values
        after = places.masked_fill(missing, count).flip(1).cummin(1).values.flip(1)
        before, after = before.where(before >= 0, after), after.where(after < count, before)
        share = (places - before) / (after - before).clamp(min=1)
        out.view(-1, count)[some] = values.gather(1, before).lerp(values.gather(1, after), share)
    return out
