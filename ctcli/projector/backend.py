"""The interface between the operator and the code that runs on a device."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ctcli.geometry import Geometry


class Rays(ABC):
    """The projection and its transpose, with no autograd.

    Images are float32 (slices, rows, columns) and sinograms (slices, views, detectors). A volume's
    backend takes a batch of such stacks.
    """

    TOLERANCE = 1e-4  # how far from the CPU's its results may be

    @classmethod
    def refusal(cls, geometry: Geometry) -> str | None:
        """The reason why this backend cannot take a geometry, or None if it can."""
        return None

    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self.geometry, self.device = geometry, device

    @abstractmethod
    def project(self, image: Tensor) -> Tensor:
        """Line integrals by Joseph's method, with lengths in mm."""

    @abstractmethod
    def backproject(self, sinogram: Tensor) -> Tensor:
        """The transpose of `project`."""


class Backend(Rays):
    """It has FBP's back projection and its transpose too. A volume's detector must be upright."""

    @abstractmethod
    def backproject_pixels(self, sinogram: Tensor) -> Tensor:
        """FBP's back projection: each pixel sums the views, with the fan's distance weights."""

    @abstractmethod
    def project_pixels(self, image: Tensor) -> Tensor:
        """The transpose of `backproject_pixels`."""


def pixel_grid(geometry: Geometry) -> list[NDArray[np.float32]]:
    """The cosine and sine of each view, the y of each row and the x of each column, in mm."""
    angles = np.radians(geometry.view_angles())
    (rows, columns), (height, width) = geometry.image_size, geometry.pixel_size
    turns = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    ys = ((rows - 1) / 2 - np.arange(rows)) * height
    xs = (np.arange(columns) - (columns - 1) / 2) * width
    return [array.astype(np.float32) for array in (turns, ys, xs)]
