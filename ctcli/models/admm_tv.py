"""min ½‖A x − y‖² / N + λ‖∇x‖₁ by ADMM, with z = ∇x: the model that the ADMM networks unroll."""

import math

import torch
from torch import Tensor

from ctcli import progress
from ctcli.models.data_step import dot
from ctcli.models.problem import Problem
from ctcli.models.total_variation import divergence, gradient, magnitude

# Chosen on ct/val, with `python -m benchmarks.tune admm-tv`.
WEIGHT = 0.002
NOISE_WEIGHT = 1.0
THRESHOLD = 0.03
INNER_ITERATIONS = 3


def admm_tv(problem: Problem, iterations: int = 50, strength: float = 1.0) -> Tensor:
    penalty = (
        strength * (WEIGHT + NOISE_WEIGHT * problem.noise_level()) / THRESHOLD
    )  # ρ = λ / threshold
    response = 1 / _spectrum(problem, penalty)

    def apply(x: Tensor) -> Tensor:
        return problem.AT(problem.A(x) / problem.width) - penalty * divergence(gradient(x))

    x = problem.zeros()
    target = dual = gradient(x)  # target is z − β
    residual = problem.AT(problem.y / problem.width)
    for _ in progress.steps(iterations):
        direction, energy = torch.zeros_like(x), torch.ones_like(penalty)
        for _ in range(INNER_ITERATIONS):  # conjugate gradients on the x step
            filtered = torch.fft.irfft2(torch.fft.rfft2(residual) * response, x.shape[-2:])
            previous, energy = energy, dot(residual, filtered)
            direction = filtered + energy / previous.clamp(min=1e-30) * direction
            applied = apply(direction)
            step = energy / dot(direction, applied).clamp(min=1e-30)
            x, residual = x + step * direction, residual - step * applied
        shifted = gradient(x) + dual
        dual = shifted * (THRESHOLD / magnitude(shifted).clamp(min=THRESHOLD))
        target, before = shifted - 2 * dual, target
        residual = residual - penalty * divergence(target - before)
    return x.clamp(min=0)


def _spectrum(problem: Problem, penalty: Tensor) -> Tensor:
    """Roughly the x step's eigenvalues, by frequency in the image."""
    rows, columns = problem.projector.geometry.image_size
    down, across = (
        torch.fft.fftfreq(rows, device=penalty.device)[:, None],
        torch.fft.rfftfreq(columns, device=penalty.device),
    )
    omega = torch.hypot(down, across).clamp(min=0.35 / problem.width)
    data = (
        torch.hypot(problem.views / (math.pi * omega * problem.width), torch.sinc(omega) ** 2)
        / problem.ray_spacing
    )
    return data + 4 * penalty * (torch.sin(math.pi * down) ** 2 + torch.sin(math.pi * across) ** 2)
