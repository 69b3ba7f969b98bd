"""RTK's CPU code on a ctcli cone beam. `pip install itk-rtk` adds 1.6 GB, so CI leaves it out."""

import itk
import numpy as np
import torch
from itk import RTK as rtk  # noqa: N811

from ctcli import Geometry

IMAGE = itk.Image[itk.F, 3]


def _image(array: np.ndarray, spacing: tuple[float, ...]) -> object:
    """Centred on the origin. `spacing` is in ITK's order."""
    image = itk.image_from_array(np.ascontiguousarray(array.transpose(1, 0, 2), np.float32))
    image.SetSpacing([float(size) for size in spacing])
    sizes = image.GetLargestPossibleRegion().GetSize()
    image.SetOrigin([-(n - 1) / 2 * size for n, size in zip(sizes, spacing, strict=True)])
    return image


class Rtk:
    """Takes and gives ctcli's arrays."""

    def __init__(self, geometry: Geometry) -> None:
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.geometry, self.orbit = geometry, rtk.ThreeDCircularProjectionGeometry.New()
        g = geometry
        if not g.is_circle:
            # RTK turns about y, and its z runs along our rows.
            for source, middle, u, v in g.view_vectors().reshape(-1, 4, 3)[..., [0, 2, 1]] * [
                1,
                1,
                -1,
            ]:
                steps = (itk.Vector[itk.D, 3]((s / np.linalg.norm(s)).tolist()) for s in (u, v))
                points = (itk.Point[itk.D, 3](point.tolist()) for point in (source, middle))
                assert self.orbit.AddProjection(*points, *steps)
            return
        offsets = -g.detector_offset * g.detector_spacing, -g.row_offset * g.row_spacing
        for angle in g.view_angles().tolist():
            distances = g.source_to_center, g.source_to_detector
            self.orbit.AddProjection(*distances, angle, *offsets, 0.0, g.detector_tilt)

    def write(self, path: str) -> None:
        """Save the geometry as RTK's XML."""
        rtk.write_geometry(self.orbit, path)

    def _volume(self, array: np.ndarray | None = None) -> object:
        g = self.geometry
        array = np.zeros(g.image_shape, np.float32) if array is None else array
        return _image(array, (g.pixel_size[1], g.slice_spacing, g.pixel_size[0]))

    def _stack(self, array: np.ndarray | None = None) -> object:
        g = self.geometry
        array = np.zeros(g.data_shape, np.float32) if array is None else array
        return _image(array, (g.detector_spacing, g.row_spacing, 1))

    def _run(self, kind: object, first: object, second: object, **settings: object) -> np.ndarray:
        step = kind.New()
        step.SetInput(0, first)
        step.SetInput(1, second)
        step.SetGeometry(self.orbit)
        for name, value in settings.items():
            getattr(step, f"Set{name}")(value)
        step.Update()
        return itk.array_from_image(step.GetOutput()).transpose(1, 0, 2)

    def project(self, volume: np.ndarray) -> np.ndarray:
        """RTK stops at the outer voxels' centres, so the volume is padded by one."""
        kind = rtk.JosephForwardProjectionImageFilter[IMAGE, IMAGE]
        return self._run(kind, self._stack(), self._volume(np.pad(volume, 1)))

    def backproject(self, stack: np.ndarray) -> np.ndarray:
        """The voxel-driven one, which is its fastest."""
        return self._run(
            rtk.BackProjectionImageFilter[IMAGE, IMAGE], self._volume(), self._stack(stack)
        )

    def fdk(self, stack: np.ndarray) -> np.ndarray:
        return self._run(
            rtk.FDKConeBeamReconstructionFilter[IMAGE], self._volume(), self._stack(stack)
        )

    def sart(self, stack: np.ndarray, iterations: int, relaxation: float) -> np.ndarray:
        kind = rtk.SARTConeBeamReconstructionFilter[IMAGE, IMAGE]
        settings = {
            "NumberOfIterations": iterations,
            "Lambda": relaxation,
            "EnforcePositivity": True,
        }
        return self._run(kind, self._volume(), self._stack(stack), **settings)

    def admm_tv(self, stack: np.ndarray, iterations: int, alpha: float, beta: float) -> np.ndarray:
        kind = rtk.ADMMTotalVariationConeBeamReconstructionFilter[IMAGE]
        settings = {"AL_iterations": iterations, "CG_iterations": 3, "Alpha": alpha, "Beta": beta}
        return self._run(kind, self._volume(), self._stack(stack), **settings)
