"""The network for volumes, which works from coarse to fine.

It first solves the scan on voxels twice as large, where a stage costs an eighth, and then needs
only a few stages at full size. Each stage gives every voxel a weight that says how unsure of it the
network is, and the next data step changes mainly the voxels with a large one.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctcli.base import progress
from ctcli.base.runtime import mixed_precision
from ctcli.models import data_step
from ctcli.models.anyview.ray_trust import RayTrust
from ctcli.models.anyview.stages import GAIN, WEDGE_ITERATIONS, Config, depth, joined, parts_of
from ctcli.models.classical.tv import tv
from ctcli.models.layers.basics import crop_like, fold, unfold, with_detail, zeroed
from ctcli.models.layers.stack_unet import StackUNet
from ctcli.models.network import State
from ctcli.models.problem import Problem
from ctcli.models.weighted_step import weighted_step

_CONDITIONS = 32
_MEMORY = 2  # the channels that a stage hands to the next, beside the image and the weights
_REACH = 2  # the slices on either side that the first layer sees
_TV_ITERATIONS = 10
_LOG_RANGE = 4.0  # the largest magnitude of a weight's logarithm
_CLOSING_DAMPING = (7.5, 150.0)  # factors on the noise and on the model's error, from volumes/val
_CLOSING_DENSITY = 0.18  # directions for each voxel of the width, from which those factors grow
_DENSE = 0.5  # the same measure, from which the damping in every stage grows
_MOST_EXTRA = 2.0  # the model's error grows faster than the views, by up to this factor
_OF_WEIGHTS = 0.15  # the share of the loss that teaches the weights directly


class VolumeNetwork(nn.Module):
    """Stages of a weighted data step and a U-Net. Both levels use the same layers."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.embed = nn.Sequential(
            nn.Linear(14, 64), nn.SiLU(), nn.Linear(64, _CONDITIONS), nn.SiLU()
        )
        self.trust = zeroed(nn.Linear(_CONDITIONS, 2))
        inputs = 4 + 2 * _REACH + _MEMORY
        self.unet = StackUNet(inputs, 2 + _MEMORY, config.channels, (2, 2), _CONDITIONS)
        self.ray_trust = RayTrust(_CONDITIONS)

    def depth(self, problem: Problem) -> float:
        """A factor on the number of stages, which grows as the directions get fewer."""
        return depth(problem.width / problem.sampling.effective_directions)

    def start(self, problem: Problem) -> State:
        """Solve the coarse problem from a few iterations of `tv`, and enlarge the result."""
        coarse, shape = problem.coarsened(), problem.projector.domain_shape
        with progress.watched(lambda fraction: None):
            x = tv(coarse, WEDGE_ITERATIONS if problem.sampling.arc < 180 else _TV_ITERATIONS)
        state = self._first_state(x, torch.ones_like(x))
        for stage in range(max(1, round(self.config.coarse_stages * self.depth(problem)))):
            state = self.advance(coarse, state, stage, is_coarse=True)
        x = functional.interpolate(state["x"], shape, mode="trilinear")
        logarithms = functional.interpolate(state["weights"].log(), shape, mode="trilinear")
        return self._first_state(x, logarithms.exp_())

    def _first_state(self, x: Tensor, weights: Tensor) -> State:
        rows, columns = self.unet.pad(x[0, :, :1]).shape[-2:]
        shape = len(x), x.shape[2], rows // 2, columns // 2, 4 * _MEMORY
        return {"x": x, "weights": weights, "memory": x.new_zeros(shape, dtype=torch.float16)}

    def advance(self, problem: Problem, state: State, stage: int, is_coarse: bool = False) -> State:
        """Take a data step, and pass the U-Net over the slices. Inference overwrites `state`."""
        condition = self.embed(_describe(problem, stage, is_coarse))
        step = self._toward_data(problem, state, condition)
        x, weights, memory = state["x"], state["weights"], state["memory"]
        # The U-Net's outputs trail its inputs by more slices than it reads ahead.
        if torch.is_grad_enabled():
            x = x + step
            after = x.clone(), torch.empty_like(weights), torch.empty_like(memory, dtype=x.dtype)
        else:
            after = x.add_(step), weights, memory
        parts, turned = parts_of(x, 2), after[2].transpose(2, 3).shape
        following = after[2].view(turned)  # each stage sees the slices a quarter turn further
        for n in range(len(x)):
            heads = self._heads(x[n, 0], step[n, 0], weights[n, 0], memory[n], parts, stage)
            with mixed_precision(x.device):
                for part, outputs in zip(parts, self.unet.stream(heads, condition[n]), strict=True):
                    planes = unfold(outputs[:, :8], 2).float().rot90(-stage, (2, 3))
                    change, doubt = crop_like(planes, x).unbind(1)
                    after[0][n, 0, part].add_(change, alpha=GAIN)
                    after[1][n, 0, part] = (_LOG_RANGE * doubt.tanh()).exp()
                    following[n, part] = (
                        outputs.tanh().permute(0, 2, 3, 1)[..., 8:].rot90(1, (1, 2))
                    )
        return {"x": after[0].relu_(), "weights": after[1], "memory": following}

    def closed(self, problem: Problem, state: State) -> Tensor:
        """The image after a last, gentle data step, which restores its mass and its contrast."""
        x, weights = state["x"], state["weights"].sqrt()
        # Many views would pull the finest detail along too, and with it their aliasing.
        density = problem.sampling.effective_directions / problem.width / _CLOSING_DENSITY
        of_noise, of_model = (factor * max(density, 1) ** 2 for factor in _CLOSING_DAMPING)
        damping = data_step.damping(problem, of_noise, of_model)
        stripes = of_noise * problem.stripe_variance() / data_step.IMAGE_ERROR**2
        step = weighted_step(problem, problem.y - problem.A(x), weights, damping, stripes, 2)
        return (x + step).relu_()

    def _toward_data(self, problem: Problem, state: State, condition: Tensor) -> Tensor:
        of_noise, of_model = self.trust(condition).exp().T.reshape(2, *problem.scale.shape)
        # Dense views disagree among themselves, and a few iterations would chase that and diverge.
        excess = max(problem.sampling.effective_directions / problem.width / _DENSE, 1)
        of_noise, of_model = of_noise * excess, of_model * excess * min(excess, _MOST_EXTRA)
        residual = problem.y - problem.A(state["x"])
        damping = data_step.damping(problem, of_noise, of_model)
        damping = damping * self.ray_trust(problem, residual, condition)
        stripes = of_noise * problem.stripe_variance() / data_step.IMAGE_ERROR**2
        iterations = self.config.volume_iterations
        return weighted_step(problem, residual, state["weights"], damping, stripes, iterations)

    def _heads(
        self,
        x: Tensor,
        step: Tensor,
        weights: Tensor,
        memory: Tensor,
        parts: list[slice],
        stage: int,
    ) -> Iterator[Tensor]:
        """The first layer's features, for a few slices at a time."""

        def folded(planes: Tensor) -> Tensor:
            return fold(self.unet.pad(planes).rot90(stage, (2, 3)), 2)

        for part in parts:
            own = [with_detail(x[part, None]), 20 * step[part, None]]
            own.append(weights[part, None].log() / _LOG_RANGE)
            places = torch.arange(part.start - _REACH, part.stop + _REACH, device=x.device)
            near, count = folded(4 * x[places.clamp(0, len(x) - 1), None]), part.stop - part.start
            shifts = (n for n in range(2 * _REACH + 1) if n != _REACH)
            others = (near[n : n + count] - near[_REACH:-_REACH] for n in shifts)
            kept = memory[part].permute(0, 3, 1, 2)
            yield self.unet.head(joined(folded(torch.cat(own, dim=1)), *others, kept))


def loss_of_weights(state: State, target: Tensor) -> Tensor:
    """How far the weights are from being in proportion to the voxels' squared errors.

    It is the errors' negative log-likelihood, at the scale of the weights that suits them best. A
    last term keeps that scale near 1.
    """
    squares = (state["x"].detach() - target).square()
    squares = squares / (squares.mean() + 1e-20) + 0.01
    level = state["weights"].log().mean()
    return _OF_WEIGHTS * ((squares / state["weights"]).mean().log() + level + 0.05 * level**2)


def _describe(problem: Problem, stage: int, is_coarse: bool) -> Tensor:
    """The numbers that tell the network of a system's sampling and noise, and of the stage.

    Each is held to the range seen in training, and the stage saturates, so that any number may run.
    """
    sampling = problem.sampling

    def logarithm(value: float, least: float, most: float) -> float:
        return min(max(math.log(value), least), most)

    shared = [
        logarithm(8 * sampling.effective_directions / problem.width, -2, 3),
        2 * logarithm(sampling.ray_spacing, -0.8, 0.8),
        min(max(200 - sampling.arc, 0) / 80, 2),
        float(stage == 0 and not is_coarse),
        2 * math.exp(-stage / 2),
        2 * math.exp(-stage / 6),
        float(is_coarse),
        logarithm(problem.hints.noise_blur, 0, 2.8),
        2 * logarithm(1 / sampling.slices_a_pixel, -1, 1.1),
        logarithm(sampling.rows_a_slice, -0.8, 1.5),
        2 * logarithm(sampling.distinct_share, -1, 0),
        min(sampling.axis_tilt / 30, 2),
    ]
    # A geometric mean over the rays through the object, which a few distrusted ones hardly move.
    solid = problem.y.clamp(min=0) + 1e-12
    levels = (problem.variance / (sampling.rows_a_slice * problem.width) + 1e-6).log10_()
    noise = (problem.dot(levels, solid) / problem.dot(solid)).flatten().clamp(max=0)
    own = torch.stack([(noise + 4) / 2, (noise + 3).clamp(min=0)], dim=1)
    return torch.cat([own.new_tensor(shared).expand(len(problem), -1), own], dim=1)
