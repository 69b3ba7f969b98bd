"""Filling in the views between the measured ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctcli.projector.operator import Projector
from ctcli.projector.redundancy import coverage


@dataclass(frozen=True)
class Extension:
    """A scan with `factor` times the views, in order of angle. Every factor-th one is measured."""

    projector: Projector
    factor: int
    here: Tensor
    following: Tensor
    mirrored: Tensor  # where the following view is a parallel view from the opposite side

    def interpolate(self, sinogram: Tensor) -> Tensor:
        """Interpolate linearly in angle, from (..., views, detectors) to `factor` × the views."""
        here, following = sinogram[..., self.here, :], sinogram[..., self.following, :]
        following = torch.where(self.mirrored[:, None], following.flip(-1), following)
        shares = torch.arange(self.factor, device=sinogram.device)[:, None] / self.factor
        return torch.lerp(here.unsqueeze(-2), following.unsqueeze(-2), shares).flatten(-3, -2)


def extend(projector: Projector, factor: int, device: torch.device) -> Extension:
    """The scan with `factor` times the views, which is made once and kept with the operator."""

    def make() -> Extension:
        geometry = projector.geometry
        angles = geometry.view_angles()
        turn = coverage(angles)
        along = (angles - turn.start) % 360
        here = np.argsort(along, kind="stable")
        following, mirrored = np.roll(here, -1), np.zeros(len(here), bool)
        gaps = np.diff(along[here], append=along[here[0]] + 360)
        for start, _ in turn.stretches:  # nothing is made up across a missing wedge
            last = int(((angles[here] - start) % 360).argmax())
            if last < len(here) - 1:
                gaps[last], following[last] = turn.widths[here[last]], here[last]
        if not turn.closed:
            half_turn = geometry.beam == "parallel" and not geometry.detector_offset
            if half_turn and 0 < gaps[-1] - 180 <= 2 * gaps[:-1].max():
                gaps[-1], mirrored[-1] = gaps[-1] - 180, True
            else:
                gaps[-1], following[-1] = gaps[:-1].mean(), here[-1]
        dense = (angles[here, None] + gaps[:, None] * np.arange(factor) / factor).ravel()
        extended = geometry.with_parts(geometry.orbit.at(dense))
        indices = (torch.as_tensor(array, device=device) for array in (here, following, mirrored))
        return Extension(Projector(extended, projector.backend), factor, *indices)

    return projector.cached(("extension", factor, device), make)
