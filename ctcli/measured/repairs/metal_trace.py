"""Taking metal out of a scan before it is solved, and putting it back into the image afterwards.

The rays through the metal are called its trace. A quick image of the body tells its share of each,
as in normalised metal artifact reduction (Meyer et al., 2010). The rest is the metal's share, which
is straightened, fitted by an image of the metal, and subtracted. The rays are not replaced, because
they alone see what lies inside a tube or between close parts. Only those that starve or graze an
edge give way to the quick image. It all runs on the scan's own operator, so it serves every orbit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ctcli.base import progress
from ctcli.measured.repairs.metal_fit import MetalFit, ratio, total
from ctcli.models.classical.tv import sharpness, tv
from ctcli.models.problem import Hints, Problem
from ctcli.projector import Projector

DENSE = 4.5  # times the body's attenuation. Bone in soft tissue stays below that.
OF_PEAK = 0.3  # a share of the densest value, so that a streak is not taken for metal
_NEAR = 9  # the side of the cube of voxels in which that value is looked for
_WHOLE = 0.55  # a share of the densest value in the whole image, above which all is metal
_ITERATIONS = (40, 20, 20)  # of `tv`, for the quick image of each round
_EVENNESS = (1.0, 1.0, 0.5)  # of its soft tissue. The last image has few streaks left.
_DENSE_VIEWS = 0.5  # directions for each pixel of the width, from which FBP can rule metal out
_SKETCHED_VIEWS = 0.3  # the same measure: so many are enough for a quick image
_FITTED_DIRECTIONS = 64  # so many are enough for the metal's few voxels
_PAIRS = (12, 116, 96)  # on all views, for the quick images, and for the fits
_AIR, _BONE = 0.4, 1.35  # times the body's attenuation: what lies between is soft tissue
# These were chosen on ct/val and on made-up pins, plates, rings and teeth.
_STARVED = 0.01  # of the metal's longest path: a ray with more noise counts for less in the fit
_EDGE_ERROR = 0.1  # of a ray's second difference: what voxels cannot hold of the metal's edge
_BODY_ERROR = 3.0  # pixels of the body, by which its quick image may be off along a ray


@dataclass(frozen=True)
class Trace:
    """A batch of systems without their metal.

    `metal` is what was taken out, as an image that is 0 outside `outline`.
    """

    data: Tensor
    variance: Tensor
    metal: Tensor
    outline: Tensor
    noisiest: float  # as `Hints` has it

    @classmethod
    def of(
        cls, projector: Projector, data: Tensor, variance: Tensor, hints: Hints, body: float
    ) -> "Trace | None":
        """Take out the metal in a body of this attenuation. None means there is none.

        Each round starts from a quick image that has fewer of the metal's streaks.
        """
        if _is_dense(projector) and not _is_metal(projector.fbp(data, "hann"), body).any():
            return None
        trace, image = None, _sketch(projector, data, variance, hints, _ITERATIONS[0])
        for iterations, evenness in zip(_ITERATIONS, _EVENNESS, strict=True):
            if trace:
                guess = image.masked_fill_(trace.outline, body)
                hints = replace(hints, first_guess=guess, scale=body)
                image = _sketch(projector, trace.data, trace.variance, hints, iterations)
                image += trace.metal
            is_metal = _is_metal(image, body)
            if not is_metal.any():
                break
            blur, trace = 3 if trace else 5, None  # the first image blurs the metal the most
            prior = _flattened(image, body, evenness).masked_fill_(_grown(is_metal, blur), body)
            shares = _Shares.of(projector, data, variance, prior, _grown(is_metal, 3))
            del prior
            trace = shares.without_metal((image - body).relu_(), body)
            del shares
        return trace

    def put_back(self, images: Tensor) -> Tensor:
        """The images of `data` with their metal, whose rim is no darker than what is beside it."""
        beside = -_largest_near(-images.masked_fill(self.outline, torch.inf), 5)
        floor = beside.masked_fill_(~self.outline | beside.isinf(), -torch.inf)
        return torch.maximum(images + self.metal, floor)


@dataclass(frozen=True)
class _Shares:
    """A scan's rays, and the share of them that is the metal's. That is 0 outside the `trace`."""

    projector: Projector
    data: Tensor
    variance: Tensor
    outline: Tensor
    trace: Tensor
    of_metal: Tensor

    @classmethod
    def of(
        cls, projector: Projector, data: Tensor, variance: Tensor, prior: Tensor, outline: Tensor
    ) -> "_Shares":
        """The body's share is that of `prior`, and is made to meet the data beside the trace."""
        trace = projector(outline.float()) > projector.sampling.pixel / 4
        beyond = projector(prior).neg_().add_(data)
        beyond -= _interpolated(beyond, trace)
        return cls(projector, data, variance, outline, trace, beyond.mul_(trace))

    def without_metal(self, start: Tensor, body: float) -> Trace:
        """Straighten the metal's share, fit the metal's image from `start`, and subtract it."""
        rays, sampling = self.of_metal, self.projector.sampling
        longest = rays.amax(tuple(range(1, rays.ndim)), keepdim=True).clamp(min=1e-9)
        # The parabola leaves the metal's mean value as it is.
        curve = rays * rays.relu() / longest
        curve -= rays * ratio(curve * rays, rays.square())
        fewer, some = _thinned(self.projector, _FITTED_DIRECTIONS)
        weights = (self.variance[..., some, :] / (_STARVED * longest) ** 2).add_(1).rsqrt_()
        fit = MetalFit(fewer, self.outline.float(), weights)
        strength, misfit = fit.hardening(rays[..., some, :], curve[..., some, :])
        seen = self.trace[..., some, :]
        misfit = total(misfit.square_() * seen) / total(seen).clamp(min=1)
        straight = curve.mul_(strength).add_(rays)
        metal = fit.image(straight[..., some, :], start)
        del fit, weights
        doubt = (straight.relu() * (2 * strength / longest)).add_(1).square_().mul_(self.variance)
        doubt += (_EDGE_ERROR * sharpness(straight)).square_()
        left = straight.sub_(self.projector(metal))
        left /= 1 + doubt / (_BODY_ERROR * body * sampling.pixel) ** 2
        data = torch.where(self.trace, left.add_(self.data).sub_(rays), self.data)
        variance = torch.where(self.trace, doubt.add_(misfit), self.variance)
        noisiest = float(self.variance.masked_fill(self.trace, 0).amax(-1).mean())
        return Trace(data, variance, metal, self.outline, noisiest)


def pairs(views: float, width: float) -> float:
    """The time that `Trace.of` takes, in forward plus back projections of all the views."""
    sketched, fitted = (max(views // n, 1) for n in (_enough_to_sketch(width), _FITTED_DIRECTIONS))
    return _PAIRS[0] + _PAIRS[1] / sketched + _PAIRS[2] / fitted


def _enough_to_sketch(width: float) -> float:
    return max(_FITTED_DIRECTIONS, _SKETCHED_VIEWS * width)


def _is_metal(image: Tensor, body: float) -> Tensor:
    """Where the metal is. One that is barely dense enough is outlined whole, and not in spots."""
    peak = image.amax(tuple(range(1, image.ndim)), keepdim=True)
    least = (_WHOLE * peak).clamp(max=DENSE * body).where(peak > DENSE * body, torch.inf)
    return image > (OF_PEAK * _largest_near(image, _NEAR)).clamp(min=least)


def _flattened(image: Tensor, body: float, evenness: float) -> Tensor:
    """The image with its soft tissue more even, which takes out streaks and some anatomy."""
    is_soft = (image > _AIR * body) & (image < _BONE * body)
    return torch.where(is_soft, image + evenness * (body - image), image)


def _grown(mask: Tensor, width: int) -> Tensor:
    return _largest_near(mask.float(), width) > 0


def _is_dense(projector: Projector) -> bool:
    sampling = projector.sampling
    is_whole = sampling.arc >= 180 and not sampling.axis_tilt
    return is_whole and sampling.effective_directions >= _DENSE_VIEWS * sampling.width


def _sketch(
    projector: Projector, data: Tensor, variance: Tensor, hints: Hints, iterations: int
) -> Tensor:
    """A quick image in attenuation per mm. FBP's would keep the black bands of starved rays."""
    fewer, some = _thinned(projector, _enough_to_sketch(projector.sampling.width))
    problem = Problem.of(fewer, data[..., some, :], variance[..., some, :], hints)
    with progress.watched(lambda fraction: None):
        return problem.attenuation(tv(problem, iterations))


def _thinned(projector: Projector, directions: float) -> tuple[Projector, slice]:
    """The operator for every so many views, which keep at least these directions, and its views."""
    step = int(projector.sampling.effective_directions / directions)
    some = slice(None, None, max(step, 1))
    return projector.subset(some) if step > 1 else projector, some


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
